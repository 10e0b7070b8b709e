import { setTimeout as sleep } from 'node:timers/promises';
import { StoreError } from '../store';

const FAILURES_BEFORE_FAILING_FAST = 3;
const PROBE_INTERVAL_MS = 200;

const PLAIN_WORDS: readonly (readonly [RegExp, string])[] = [
  [/WRONGPASS|invalid password/, 'the user name or password is wrong'],
  [/NOAUTH/, 'it needs a password and none is set'],
  [/\bOOM\b/, 'it is out of memory'],
  [/READONLY/, 'it is a read-only replica'],
];

/** Keeps the message only: ioredis's errors carry the command, and that of AUTH holds the password. */
export function toStoreError(error: unknown): StoreError {
  if (error instanceof StoreError) return error;
  const { message, code } = error as NodeJS.ErrnoException;
  const text = (message || code || 'unknown error').replace(/,? with args beginning.*/s, '');
  return new StoreError(PLAIN_WORDS.find(([pattern]) => pattern.test(text))?.[1] ?? text);
}

export interface OutageListener {
  storeDown(reason: string): void;
  storeUp(durationMs: number): void;
}

interface Outage {
  failures: number;
  error: StoreError;
}

/** Tracks which nodes are failing, and probes each until it works. An outage lasts while any node fails. */
export class Outages {
  private readonly byNode = new Map<string, Outage>();
  private readonly stopped = new AbortController();
  private startedAt = 0;
  private recoveredAt = -Infinity;

  constructor(private readonly listener: OutageListener) {}

  /** Why the store is down, if it is. */
  get current(): StoreError | undefined {
    return this.byNode.values().next().value?.error;
  }

  /** The error with which calls to this node fail at once, if it has failed repeatedly. */
  barrier(node: string): StoreError | undefined {
    const outage = this.byNode.get(node);
    return outage && outage.failures >= FAILURES_BEFORE_FAILING_FAST ? outage.error : undefined;
  }

  report(node: string, error: StoreError, probe: () => Promise<void>): void {
    const known = this.byNode.get(node);
    if (known) known.failures++;
    if (known || this.stopped.signal.aborted) return;

    const outage = { failures: 1, error };
    this.byNode.set(node, outage);
    if (this.byNode.size === 1) {
      this.startedAt = performance.now();
      this.listener.storeDown(error.message);
    }
    void this.recover(node, outage, probe);
  }

  stop(): void {
    this.stopped.abort();
  }

  private async recover(node: string, outage: Outage, probe: () => Promise<void>): Promise<void> {
    const { signal } = this.stopped;
    const pause = (): Promise<void> =>
      sleep(PROBE_INTERVAL_MS, undefined, { signal, ref: false }).catch(() => undefined);
    // Calls that fail where the probe does not would otherwise start and end an outage each.
    if (performance.now() - this.recoveredAt < PROBE_INTERVAL_MS) await pause();
    while (!signal.aborted) {
      try {
        await probe();
        this.byNode.delete(node);
        this.recoveredAt = performance.now();
        if (this.byNode.size === 0) this.listener.storeUp(performance.now() - this.startedAt);
        return;
      } catch (error) {
        outage.failures++;
        outage.error = toStoreError(error);
        await pause();
      }
    }
  }
}
