import type { Budget } from '../limits/budget';
import type { LimitsResolver } from '../limits/limit';
import { rememberingRecent } from '../limits/recent-limits';
import { invalid, quote, serviceName } from '../options/readers';
import type { Settings } from '../options/settings';
import { keyPart } from '../stores/key-layout';
import {
  CALLERS,
  dependableRoleOf,
  type Entry,
  guardsOf,
  LIMITS,
  ownEntries,
  roleOf,
  SKIP,
} from './metadata';

/** Limits that depend on the request. */
export interface Plan {
  readonly parts: readonly unknown[];
  /** Compiles the parts, once each function among them has been replaced by its result. */
  readonly compile: (limits: unknown) => readonly Budget[];
}

/** What the guards and decorators of one route add up to. */
export interface Policy {
  readonly route: string;
  readonly token: 'required' | 'skipped' | 'unspecified';
  readonly allowed?: ReadonlySet<string>;
  /** Left out, the caller's or the module's budget applies. */
  readonly limits?: readonly Budget[] | Plan;
  /** A guard in `@UseGuards` does the work, so the one that a decorator added need not. */
  readonly hasNamedGuard?: boolean;
  /** The store is called at this run of `RateLimitGuard`, which follows a guard of the app's own. 0: at once. */
  readonly chargeAtCheck: number;
}

export interface Route {
  readonly name: string;
  /** The handler, its class, and that class's ancestors: the nearest decorator wins. */
  readonly levels: readonly object[];
  /** The guards on its class and on itself, in order. */
  readonly guards: readonly object[];
  readonly globalGuards: readonly object[];
  /** Nest may leave global guards out for gateways and microservices. */
  readonly runsGlobalGuards: boolean;
}

export const isResolver = (part: unknown): part is LimitsResolver => typeof part === 'function';

const countTokenGuards = (guards: readonly object[]): number =>
  guards.filter((guard) => roleOf(guard) === 'token').length;

/** The guards of a class begin with those that it inherits. */
const addsTokenGuard = (level: object): boolean =>
  countTokenGuards(guardsOf(level)) >
  countTokenGuards(guardsOf(Object.getPrototypeOf(level) as object | null));

function readAllowed(entry: Entry, path: string, settings: Settings): Set<string> {
  if (entry.length === 0) invalid(path, 'needs at least one name.');
  const names = (entry as unknown[]).map((name) => serviceName(name, `each name in ${path}`));
  const unknown = settings.protections.allowList
    ? names.find((name) => !settings.services.has(name))
    : undefined;
  if (unknown)
    invalid(path, `names ${quote(unknown)}, which is not in options.allowedServices. Add it there.`);
  return new Set(names);
}

function readToken(
  { name, levels, globalGuards }: Route,
  settings: Settings,
): Pick<Policy, 'token' | 'allowed'> {
  let required = false;
  for (const level of levels) {
    const [entry, ...others] = ownEntries(CALLERS, level);
    if (others.length > 0 || (entry === SKIP && addsTokenGuard(level))) {
      invalid(name, 'has @SkipToken or @AllowedServices beside another rule on tokens. Keep one.');
    }
    if (entry === SKIP) return { token: required ? 'required' : 'skipped' };
    if (entry)
      return { token: 'required', allowed: readAllowed(entry, `@AllowedServices on ${name}`, settings) };
    required ||= addsTokenGuard(level);
  }
  return { token: required || countTokenGuards(globalGuards) > 0 ? 'required' : 'unspecified' };
}

function readLimits({ name, levels }: Route, settings: Settings): Policy['limits'] {
  const entries = levels.map((level) => ownEntries(LIMITS, level)).find((own) => own.length > 0);
  if (!entries) return undefined;
  if (entries.includes(SKIP)) {
    return entries.every((entry) => entry === SKIP)
      ? []
      : invalid(name, 'has @RateLimit and @SkipRateLimit. Keep one.');
  }
  const path = `@RateLimit on ${name}: limit`;
  const parts = entries.flat(2);
  if (parts.length === 0) invalid(path, 'is missing. Use @SkipRateLimit() for none.');
  const scope = `route:${keyPart(name)}`;
  const fixed = settings.limits.compile(
    parts.filter((part) => !isResolver(part)),
    scope,
    path,
  );
  if (!parts.some(isResolver)) return fixed;
  const compile = (chosen: unknown): readonly Budget[] =>
    settings.limits.compile(chosen, scope, `The function in ${path}`);
  return { parts, compile: rememberingRecent(compile) };
}

function chargeAtCheck(chain: readonly object[]): number {
  const last = chain.findLastIndex((guard) => dependableRoleOf(guard) === 'limit');
  const upToLast = chain.slice(0, last + 1);
  if (upToLast.every((guard) => roleOf(guard))) return 0;
  return upToLast.filter((guard) => dependableRoleOf(guard) === 'limit').length;
}

export function compilePolicy(route: Route, settings: Settings): Policy {
  const { name, guards, globalGuards, runsGlobalGuards } = route;
  const limits = readLimits(route, settings);
  return {
    route: name,
    ...readToken(route, settings),
    limits: settings.protections.rateLimit ? limits : [],
    hasNamedGuard: guards.some((guard) => (dependableRoleOf(guard) ?? 'decorator') !== 'decorator'),
    chargeAtCheck: chargeAtCheck(runsGlobalGuards ? [...globalGuards, ...guards] : guards),
  };
}
