/** What the decorators leave on a class or a method: a list with one entry for each use. */
export const LIMITS = 'secure-socket:limits';
export const CALLERS = 'secure-socket:callers';
export const NAMES_CALLER = 'secure-socket:names-caller';
export const SKIP = 'skip';

/** The arguments of `@RateLimit` or `@AllowedServices`, or the matching `@Skip...`. Not yet checked. */
export type Entry = readonly unknown[] | typeof SKIP;

/** Nest's own keys. They are not exported from its packages' roots, some of which may not be installed. */
export const NEST = {
  guards: '__guards__',
  route: 'path',
  pattern: 'microservices:pattern',
  gateway: 'websockets:is_gateway',
  gatewayServer: 'websockets:is_socket',
  message: 'websockets:message_mapping',
  resolver: 'graphql:resolver_type',
  fieldResolver: 'graphql:resolve_property',
  referenceResolver: 'graphql:resolve_reference',
  graphqlOptions: 'GqlModuleOptions',
} as const;

export function ownEntries(key: string, target: object): readonly Entry[] {
  return (Reflect.getOwnMetadata(key, target) as Entry[] | undefined) ?? [];
}

/** How one of this module's guards came to run: named as one of the two public ones, or added by a decorator. */
export type GuardRole = 'token' | 'limit' | 'decorator';

/** A static property of the guard classes, by which a policy knows them without importing them. */
export const ROLE = Symbol('role');

function classOf(guard: object): { [ROLE]?: GuardRole } {
  return (typeof guard === 'function' ? guard : guard.constructor) as object;
}

/** The role of a guard's class or instance, a subclass included. */
export function roleOf(guard: object): GuardRole | undefined {
  return classOf(guard)[ROLE];
}

/** The same, but not for a subclass: that may skip the work, so nothing may be left for it to do. */
export function dependableRoleOf(guard: object): GuardRole | undefined {
  return Object.hasOwn(classOf(guard), ROLE) ? roleOf(guard) : undefined;
}

export function guardsOf(target: object | null): readonly object[] {
  return (target && (Reflect.getMetadata(NEST.guards, target) as object[] | undefined)) ?? [];
}
