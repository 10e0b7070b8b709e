import type { ExecutionContext } from '@nestjs/common';
import type { Duration } from '../checks/duration';
import type { EnvText } from '../checks/readers';
import type { Algorithm } from './algorithms';

/** Without Redis: let requests through, refuse them with 503, or count them in this process. */
export type StoreErrorMode = 'allow' | 'deny' | 'local';

type FromContext<T> = (context: ExecutionContext) => T | Promise<T>;

/** How a handler ended, for `finalCost`. */
export interface HandlerOutcome {
  /** It threw, or set an HTTP status of 400 or more. */
  failed: boolean;
  durationMs: number;
  /** What it returned, or the last value of its stream. */
  result: unknown;
}

/**
 * A rate limit: `{ limit, window }`, or any of `perSecond`, `perMinute`, `perHour`, `perDay`, `perMonth` and `concurrent`, each of which
 * is a limit of its own. Counts may be text, as `process.env` gives them. So may the rest of a `Limit<string>`.
 *
 * @example
 * { perSecond: 10, perMinute: 100 }
 * { limit: 5, window: '5m', key: 'ip', blockFor: '15m' }
 */
export interface Limit<Text = never> {
  /** Units per `window`. 0 refuses everything. */
  limit?: number | string;
  window?: Duration;
  perSecond?: number | string;
  perMinute?: number | string;
  perHour?: number | string;
  perDay?: number | string;
  /** A calendar month. Always a fixed window, whatever stands beside it. */
  perMonth?: number | string;
  /** An IANA name, for `perMonth`, and for `perDay` under `fixed-window`. Default UTC. */
  timeZone?: string;
  /** With `perMonth`: the day on which it starts, 1 (the default) to 31. A shorter month uses its last day. */
  resetDay?: number | string;
  /** At most this many at once, across instances; 1000 at most. A slot is held until the handler has ended. */
  concurrent?: number | string;
  /** How long a dead process keeps its slots. A live one renews them. Default `'10s'`. */
  lease?: Duration;
  /** Default `sliding-window`, or `gcra` if there is a `burst`. */
  algorithm?: Algorithm | Text;
  /** What a bucket holds. Default: the limit. */
  burst?: number | string;
  /** With `fixed-window`, `false` starts a window at the first hit and not by the clock. */
  aligned?: boolean | Text;
  /** Whose budget it is. Default `'service'` on token routes and `'ip'` elsewhere. */
  key?: 'service' | 'ip' | 'global' | FromContext<string | number | undefined>;
  /** Default 1. Only `leaky-bucket` takes fractions. */
  cost?: number | Text | FromContext<number>;
  /** The true cost, known after the handler. The difference from `cost` is charged or refunded. */
  finalCost?: (outcome: HandlerOutcome) => number;
  /** After a refusal, keep refusing for this long. */
  blockFor?: Duration;
  /** Exempts a request from this limit. */
  skipIf?: FromContext<boolean>;
  /** Count and report, but refuse nothing. */
  dryRun?: boolean | Text;
  /** The name in headers and events. */
  name?: string;
  /** Overrides the module's. */
  onStoreError?: StoreErrorMode | Text;
  /** With `gcra`: share the budget with Go's `redis_rate`, whose prefix is `rate:`. */
  redisRatePrefix?: string;
}

/** A limit, the name of one in the `limits` option, or a list of those, checked and charged as one. */
export type Limits<Text = never> = Limit<Text> | string | readonly (Limit<Text> | string)[];

/** Chooses the limits of each request, such as by the caller's plan. An empty list means none. */
export type LimitsResolver = FromContext<Limits<EnvText>>;
