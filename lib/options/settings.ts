import type { KeyObject } from 'node:crypto';
import type { Clock } from '../clock';
import { type Budget, LimitCompiler, storeErrorMode } from '../limits/budget';
import type { StoreErrorMode } from '../limits/limit';
import { KeyLayout } from '../stores/key-layout';
import type { ClientFactory } from '../stores/redis/client-factory';
import { publicKeys, secrets } from '../tokens/keys';
import { CALLER_FIELDS, type CallerSettings, DEFAULT_HEADER, toCallerSettings } from './caller-settings';
import { duration, durationOrZero, timeout } from './duration';
import type { SecureSocketOptions } from './options';
import {
  callback,
  expected,
  fields,
  flag,
  headerName,
  invalid,
  later,
  named,
  oneOf,
  type Reader,
  serviceName,
} from './readers';
import { readRedis } from './redis-option';

export interface ServiceSettings {
  readonly publicKeys: readonly KeyObject[];
  readonly secrets: readonly KeyObject[];
  readonly sealed: boolean;
  readonly requireBinding: boolean;
  readonly budgets: readonly Budget[];
}

const serviceFields = fields({
  publicKey: publicKeys,
  secret: secrets,
  sealed: flag,
  rateLimit: later,
  requireBinding: flag,
});

const allowedServices: Reader<Map<string, ReturnType<typeof serviceFields>>> = (value, path) => {
  const services = Array.isArray(value)
    ? new Map(value.map((name: string) => [name, { sealed: true }]))
    : named(serviceFields)(value, path);
  for (const name of services.keys()) serviceName(name, `each name in ${path}`);
  return services;
};

const keyPrefix: Reader<string> = (value, path) =>
  typeof value === 'string' ? value : expected('text', value, path);

const moduleFields = fields({
  ...CALLER_FIELDS,
  allowedServices,
  headerName,
  extractToken: callback<SecureSocketOptions['extractToken']>,
  clockTolerance: durationOrZero,
  usedTokenTtl: duration,
  protections: fields({ allowList: flag, replay: flag, rateLimit: flag }),
  rateLimit: later,
  limits: named(later),
  failedTokenLimit: later,
  rateLimitHeaders: oneOf('ietf', 'x-ratelimit', false),
  redis: later,
  keyPrefix,
  storeTimeout: timeout,
  onStoreError: storeErrorMode,
});

/** The module's options: checked, with their defaults, and with keys parsed and limits compiled. */
export class Settings {
  readonly caller: CallerSettings;
  readonly clock: Clock;
  /** Set only if the app gave a clock, which then replaces Redis's too. */
  readonly appClock: Clock | undefined;
  readonly services = new Map<string, ServiceSettings>();
  readonly headerName: string;
  readonly extractToken: SecureSocketOptions['extractToken'];
  readonly toleranceMs: number;
  readonly usedTokenTtlMs: number;
  readonly protections: Readonly<Record<'allowList' | 'replay' | 'rateLimit', boolean>>;
  readonly limits: LimitCompiler;
  readonly defaultBudgets: readonly Budget[];
  readonly failedTokenBudgets: readonly Budget[];
  readonly rateLimitHeaders: NonNullable<SecureSocketOptions['rateLimitHeaders']>;
  readonly redis: ClientFactory | undefined;
  /** The embedded store is in use because nothing said otherwise. */
  readonly embeddedByDefault: boolean;
  readonly keys: KeyLayout;
  readonly storeTimeoutMs: number;

  constructor(options: unknown) {
    const given = moduleFields(options, 'options');
    this.caller = toCallerSettings(given);
    this.clock = this.caller.clock;
    this.appClock = given.clock;
    this.headerName = given.headerName ?? DEFAULT_HEADER;
    this.extractToken = given.extractToken;
    this.toleranceMs = given.clockTolerance ?? 5000;
    this.usedTokenTtlMs = given.usedTokenTtl ?? 0;
    this.protections = { allowList: true, replay: true, rateLimit: true, ...given.protections };
    this.rateLimitHeaders = given.rateLimitHeaders ?? 'ietf';

    this.redis = readRedis(given.redis, 'options.redis', process.env);
    this.embeddedByDefault = !this.redis && given.redis !== false;
    this.storeTimeoutMs = given.storeTimeout ?? 1000;
    const prefix = (this.redis?.keyPrefix ?? '') + (given.keyPrefix ?? 'ss:');
    if (!/^[^{}]*(\{[^{}]+\}.*)?$/s.test(prefix)) {
      invalid('options.keyPrefix', 'may hold braces only as a whole hash tag, such as {app}.');
    }
    this.keys = new KeyLayout(prefix, given.serviceName);

    const mode: StoreErrorMode = given.onStoreError ?? 'allow';
    this.limits = new LimitCompiler(given.limits ?? new Map(), mode);
    const compile = (limits: unknown, scope: string, path: string): readonly Budget[] =>
      limits === false ? [] : this.limits.compile(limits, scope, `options.${path}`);
    this.defaultBudgets = compile(given.rateLimit ?? { perMinute: 100 }, 'default', 'rateLimit');
    this.failedTokenBudgets = compile(given.failedTokenLimit ?? false, 'failed', 'failedTokenLimit');
    for (const { key = 'ip', cost, finalCost, skipIf } of this.failedTokenBudgets) {
      if (key !== 'ip' || typeof cost !== 'number' || finalCost || skipIf) {
        invalid('options.failedTokenLimit', 'counts by IP address, and takes no other key and no functions.');
      }
    }

    for (const [name, service] of given.allowedServices ?? []) {
      const { publicKey = [], secret = [], sealed = false, requireBinding = false, rateLimit } = service;
      const path = `allowedServices.${name}`;
      const budgets =
        rateLimit === undefined ? this.defaultBudgets : compile(rateLimit, 'default', `${path}.rateLimit`);
      this.services.set(name, { publicKeys: publicKey, secrets: secret, sealed, requireBinding, budgets });
    }
  }

  /** The limits of a caller on routes that have none of their own. */
  budgetsOf(service: string | undefined): readonly Budget[] {
    return (service !== undefined && this.services.get(service)?.budgets) || this.defaultBudgets;
  }
}
