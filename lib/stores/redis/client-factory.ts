import { type Cluster, type ClusterOptions, Redis, type RedisOptions } from 'ioredis';
import { StoreError } from '../store';

export type Client = Redis | Cluster;

/** Where Redis is: a URL, options, or the app's own client. */
export type RedisTarget = string | RedisOptions | Client;

export interface ClientFactory {
  readonly isCluster: boolean;
  /** The target's own prefix. It is applied by the key layout, which must know whole keys to find their slots. */
  readonly keyPrefix: string;
  create(): Client;
}

/** By default ioredis queues commands while offline and resends unanswered ones: late and double charges. */
const NEVER_RESEND = {
  retryStrategy: null,
  reconnectOnError: null,
  autoResendUnfulfilledCommands: false,
  maxRetriesPerRequest: 0,
  disconnectTimeout: 0,
} as const;

const PLAIN = { lazyConnect: true, enableAutoPipelining: false, keyPrefix: '' } as const;

/** Short, so that one silent sentinel does not hide the others. */
const SENTINEL_TIMEOUT_MS = 750;

export const NO_REDIS: ClientFactory = {
  isCluster: false,
  keyPrefix: '',
  create() {
    throw new StoreError('no Redis is configured');
  },
};

/** By shape, because the app may have its own copy of ioredis. */
function isClient(target: object): target is Client {
  return typeof (target as Partial<Client>).duplicate === 'function';
}

/** Makes connections that are used until they fail and then replaced. The app's own client is only copied. */
export function clientFactory(target: RedisTarget): ClientFactory {
  if (typeof target === 'string') return clientFactory(new Redis(target, { lazyConnect: true }));
  if (!isClient(target)) return clientFactory(new Redis({ ...target, lazyConnect: true }));

  const keyPrefix = target.options.keyPrefix ?? '';
  if (!target.isCluster) {
    const server = target as Redis;
    const options: RedisOptions = {
      ...PLAIN,
      ...NEVER_RESEND,
      enableOfflineQueue: false,
      failoverDetector: true,
      sentinelRetryStrategy: () => null,
      sentinelCommandTimeout: server.options.sentinelCommandTimeout ?? SENTINEL_TIMEOUT_MS,
    };
    return { isCluster: false, keyPrefix, create: () => server.duplicate(options) };
  }

  const cluster = target as Cluster;
  const options: ClusterOptions = {
    ...PLAIN,
    // A node's connection opens with its first command, which has to wait for it. The script's deadline covers that.
    enableOfflineQueue: true,
    clusterRetryStrategy: () => null,
    retryDelayOnFailover: 0,
    retryDelayOnClusterDown: 0,
    scaleReads: 'master',
    redisOptions: { ...cluster.options.redisOptions, ...NEVER_RESEND, keyPrefix: '' },
  };
  return { isCluster: true, keyPrefix, create: () => cluster.duplicate([], options) };
}
