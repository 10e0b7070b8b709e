import { Injectable, type Type } from '@nestjs/common';
import { ApplicationConfig, DiscoveryService, MetadataScanner } from '@nestjs/core';
import { Settings } from '../options/settings';
import { guardsOf, NEST } from './metadata';
import { compilePolicy, type Policy, type Route } from './policy';

export type HandlerKind = 'http' | 'resolver' | 'field' | 'reference' | 'message' | 'pattern';

const KINDS: readonly (readonly [string, HandlerKind])[] = [
  [NEST.fieldResolver, 'field'],
  [NEST.referenceResolver, 'reference'],
  [NEST.resolver, 'resolver'],
  [NEST.message, 'message'],
  [NEST.pattern, 'pattern'],
  [NEST.route, 'http'],
];

export interface Method {
  readonly name: string;
  readonly handler: object;
  /** Left out if Nest never calls it. */
  readonly kind?: HandlerKind;
}

const kindOf = (handler: object): HandlerKind | undefined =>
  KINDS.find(([key]) => Reflect.hasMetadata(key, handler))?.[1];

/** Finds the app's handlers, and compiles the policy of each one once. */
@Injectable()
export class Routes {
  private readonly policies = new Map<Type, Map<object, Policy>>();
  private readonly classNames = new Map<Type, string>();

  constructor(
    private readonly settings: Settings,
    private readonly discovery: DiscoveryService,
    private readonly scanner: MetadataScanner,
    private readonly config: ApplicationConfig,
  ) {}

  policyOf(type: Type, handler: object): Policy {
    let policy = this.policies.get(type)?.get(handler);
    if (!policy) {
      policy = compilePolicy(this.describe(type, handler), this.settings);
      this.policies.set(type, (this.policies.get(type) ?? new Map<object, Policy>()).set(handler, policy));
    }
    return policy;
  }

  /** With no handler, describes what holds for the class as a whole. */
  describe(type: Type, handler?: object): Route {
    const levels: object[] = handler ? [handler] : [];
    for (let level: unknown = type; typeof level === 'function'; level = Object.getPrototypeOf(level))
      levels.push(level);
    const method =
      handler && (this.methodsOf(type).find((own) => own.handler === handler) ?? (handler as Type)).name;
    const kind = handler && kindOf(handler);
    const scopedGuards = this.config.getGlobalRequestGuards().flatMap(({ metatype }) => metatype ?? []);
    return {
      name: handler ? `${this.nameOf(type)}.${method}` : this.nameOf(type),
      levels,
      guards: [...guardsOf(type), ...guardsOf(handler ?? null)],
      globalGuards: [...this.config.getGlobalGuards(), ...scopedGuards],
      runsGlobalGuards: kind === 'http' || kind === 'resolver',
    };
  }

  /** The class of every controller and provider, in an order that is the same in each process. */
  classes(): Type[] {
    const types = [...this.discovery.getControllers(), ...this.discovery.getProviders()].map(
      (wrapper): unknown => {
        const instance: unknown = wrapper.instance;
        return instance ? (Object.getPrototypeOf(instance) as object | null)?.constructor : wrapper.metatype;
      },
    );
    return [...new Set(types)].filter(
      (type): type is Type => typeof type === 'function' && 'prototype' in type,
    );
  }

  methodsOf(type: Type | undefined): Method[] {
    const prototype = type?.prototype as Record<string, object> | undefined;
    return this.scanner.getAllMethodNames(prototype ?? null).map((name) => {
      const handler = prototype![name]!;
      return { name, handler, kind: kindOf(handler) };
    });
  }

  /** Classes that share a name are numbered, so that their routes do not share counts. */
  private nameOf(type: Type | undefined): string {
    if (!type) return 'unknown';
    if (!this.classNames.has(type)) {
      for (const namesake of [...this.classes().filter(({ name }) => name === type.name), type]) {
        if (this.classNames.has(namesake)) continue;
        const earlier = [...this.classNames.keys()].filter(({ name }) => name === type.name).length;
        this.classNames.set(namesake, earlier === 0 ? type.name : `${type.name}~${earlier + 1}`);
      }
    }
    return this.classNames.get(type)!;
  }
}
