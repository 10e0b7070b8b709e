import { Injectable, type OnModuleInit, type Type } from '@nestjs/common';
import { DiscoveryService, HttpAdapterHost } from '@nestjs/core';
import { Log } from '../monitoring/log';
import { invalid } from '../options/readers';
import { Settings } from '../options/settings';
import { TokenReader } from '../tokens/token-reader';
import { settlesByDefault } from './final-cost';
import { CALLERS, guardsOf, LIMITS, NAMES_CALLER, NEST, ownEntries, roleOf, SKIP } from './metadata';
import { compilePolicy } from './policy';
import { type Method, Routes } from './routes';

interface GraphqlOptions {
  readonly context?: unknown;
  readonly fieldResolverEnhancers?: readonly string[];
}

const ENABLE_FIELD_GUARDS = "Set fieldResolverEnhancers: ['guards'].";

const isDecorated = (target: object): boolean =>
  [LIMITS, CALLERS].some((key) => ownEntries(key, target).some((entry) => entry !== SKIP));
const isGuarded = (target: object): boolean => guardsOf(target).some(roleOf);
const isField = ({ kind }: Method): boolean => kind === 'field' || kind === 'reference';
const namesCaller = (type: Type, { name }: Method): boolean =>
  Reflect.hasMetadata(NAMES_CALLER, type.prototype as object, name);

/** Fails start-up for any decorator or guard that would otherwise be silently without effect. */
@Injectable()
export class RouteCheck implements OnModuleInit {
  constructor(
    private readonly settings: Settings,
    private readonly routes: Routes,
    private readonly reader: TokenReader,
    private readonly discovery: DiscoveryService,
    private readonly http: HttpAdapterHost,
    private readonly log: Log,
  ) {}

  onModuleInit(): void {
    if (this.discovery.getProviders().filter(({ token }) => token === Settings).length > 1) {
      invalid(
        'SecureSocketModule',
        'is set up twice, and one set of options would be ignored. It is global: import it once.',
      );
    }
    for (const type of this.routes.classes()) {
      const methods = this.routes.methodsOf(type);
      for (const method of methods) {
        if (isField(method) && !this.fieldResolversRun('guards'))
          this.checkUnguardedField(type, method, methods);
        else if (method.kind) this.checkHandler(type, method);
        else if (isGuarded(method.handler) || namesCaller(type, method)) this.checkOther(type, method);
      }
      if (!isDecorated(type)) continue;
      if (!methods.some(({ kind }) => kind)) {
        invalid(type.name, 'has no handlers, so its @RateLimit or @AllowedServices would do nothing.');
      }
      // What every handler overrides is still checked, so that a mistake in it does not wait for the next handler.
      compilePolicy(this.routes.describe(type), this.settings);
    }
  }

  private checkHandler(type: Type, method: Method): void {
    const { route, token, limits } = this.routes.policyOf(type, method.handler);
    const fixed = limits && 'length' in limits ? limits : [];

    if (token === 'required') {
      if (!this.reader.acceptsAnyone)
        invalid(route, 'requires a token, but options.allowedServices names no caller.');
      if (
        method.kind === 'resolver' &&
        this.graphqlOptions().some(({ context }) => typeof context === 'object')
      ) {
        invalid(
          route,
          "requires a token, but GraphQL's context is one object for all requests. Make it a function.",
        );
      }
    } else if (namesCaller(type, method) || fixed.some(({ key }) => key === 'service')) {
      const what = namesCaller(type, method) ? '@CallingService()' : "a limit with key: 'service'";
      invalid(route, `has ${what} but requires no token. Add @UseGuards(TokenGuard).`);
    }
    if (
      isField(method) &&
      fixed.some(({ finalCost }) => finalCost) &&
      !this.fieldResolversRun('interceptors')
    ) {
      invalid(route, "is a field resolver with a finalCost. Add 'interceptors' to fieldResolverEnhancers.");
    }
    if (method.kind === 'message' || method.kind === 'pattern') this.checkWithoutGlobals(type, method);
  }

  /** Nest leaves global guards and interceptors out for gateways, and for the microservices of a hybrid app. */
  private checkWithoutGlobals(type: Type, { handler, kind }: Method): void {
    const { route, token, limits } = this.routes.policyOf(type, handler);
    const { guards, globalGuards } = this.routes.describe(type, handler);
    if (guards.some(roleOf)) {
      if (!limits && settlesByDefault(this.settings)) {
        invalid(
          route,
          'is not an HTTP route, so the finalCost of a default budget cannot reach it. Give it a @RateLimit.',
        );
      }
      return;
    }
    const guard = token === 'required' ? 'TokenGuard' : 'RateLimitGuard';
    const relies = token === 'required' || (!limits && globalGuards.some((each) => roleOf(each) === 'limit'));
    if (!relies || (kind === 'pattern' && !this.http.httpAdapter)) return;
    const where =
      kind === 'pattern'
        ? 'in a hybrid app without inheritAppConfig'
        : 'for messages, leaving them unlimited';
    this.log.warn(
      `${route} relies on a global ${guard}, which Nest skips ${where}. Add @UseGuards(${guard}) to it.`,
    );
  }

  /** A field is reached through a root resolver, which may be guard enough. Federation reaches a reference directly. */
  private checkUnguardedField(type: Type, method: Method, siblings: readonly Method[]): void {
    const { route, token, limits } = this.routes.policyOf(type, method.handler);
    const classHasNoOtherUse = isGuarded(type) && !siblings.some(({ kind }) => kind === 'resolver');
    const exposed = method.kind === 'reference' && (token === 'required' || isGuarded(type));
    const exempt = token === 'skipped' && (limits as unknown[] | undefined)?.length === 0;
    if (isGuarded(method.handler) || ((classHasNoOtherUse || exposed) && !exempt)) {
      invalid(route, `is a field resolver. ${ENABLE_FIELD_GUARDS}`);
    }
    if (isDecorated(type) && !exempt)
      this.log.warn(`${route} is a field resolver, which its class's rules miss. ${ENABLE_FIELD_GUARDS}`);
  }

  /** Libraries for other brokers have handlers that Nest runs guards for and this module cannot recognise. */
  private checkOther(type: Type, { name, handler }: Method): void {
    if (!this.routes.policyOf(type, handler).hasNamedGuard) {
      invalid(
        `${type.name}.${name}`,
        'is not a handler, so no guard runs for it. Use RateLimiter or TokenVerifier there. If a library does ' +
          'run guards for it, say so with @UseGuards(TokenGuard) or @UseGuards(RateLimitGuard).',
      );
    }
    this.log.warn(`${type.name}.${name} is not one of Nest's handlers. Check that its library runs guards.`);
  }

  private graphqlOptions(): GraphqlOptions[] {
    const providers = this.discovery.getProviders().filter(({ token }) => token === NEST.graphqlOptions);
    return providers.map(({ instance }) => instance as GraphqlOptions);
  }

  private fieldResolversRun(enhancer: string): boolean {
    return this.graphqlOptions().every(({ fieldResolverEnhancers }) =>
      fieldResolverEnhancers?.includes(enhancer),
    );
  }
}
