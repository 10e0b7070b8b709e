import { Ledger } from './limits/ledger';
import { RefusalCache } from './limits/refusal-cache';
import type { Settings } from './options/settings';
import { MemoryStore } from './stores/memory/memory-store';
import { Batcher } from './stores/redis/batcher';
import { NO_REDIS } from './stores/redis/client-factory';
import { LossWatch } from './stores/redis/loss-watch';
import type { OutageListener } from './stores/redis/outages';
import { RedisScripts } from './stores/redis/redis-scripts';
import { RedisStore, slotOf } from './stores/redis/redis-store';
import type { Store, Warnings } from './stores/store';

/** Builds the store that the settings ask for, and starts and stops it. The module and the command share this. */
export class Backend {
  readonly scripts: RedisScripts;
  readonly store: Store;
  readonly ledger: Ledger;
  private readonly batcher: Batcher;

  constructor(
    private readonly settings: Settings,
    listener: OutageListener,
    log: Warnings,
  ) {
    const { redis, keys, clock, storeTimeoutMs: timeoutMs } = settings;
    const lossWatch = new LossWatch({
      markers: markersOf(settings),
      clock,
      clockToleranceMs: settings.toleranceMs,
      log,
    });
    this.scripts = new RedisScripts({ factory: redis ?? NO_REDIS, keys, timeoutMs, lossWatch, listener });
    this.batcher = new Batcher(this.scripts, { timeoutMs, clock: settings.appClock, log });
    this.store = redis ? new RedisStore(this.batcher, redis.isCluster) : new MemoryStore(clock);
    this.ledger = new Ledger(redis ? new RefusalCache(this.store, clock) : this.store, keys, clock);
  }

  /** After every `onModuleInit`, so that a start-up error leaves no socket open. */
  async onApplicationBootstrap(): Promise<void> {
    if (this.settings.redis) await this.scripts.start();
  }

  /** The last of Nest's hooks: the servers have closed, and their requests have finished. */
  async onApplicationShutdown(): Promise<void> {
    await this.batcher.drain();
    this.scripts.stop();
  }
}

/** One marker for each slot in which a listed service's tokens are claimed. */
function markersOf({ redis, keys, services, protections }: Settings): Map<number, string> {
  if (!redis || !protections.replay) return new Map();
  const subjects = services.size > 0 || !protections.allowList ? [...services.keys(), 'all'] : [];
  const markers = (redis.isCluster ? subjects : subjects.slice(-1)).map((subject) => keys.epoch(subject));
  return new Map(markers.map((key) => [slotOf(key, redis.isCluster), key]));
}
