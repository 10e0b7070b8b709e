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

const isDecorated = (target: object): boolean =>
  [LIMITS, CALLERS].some((key) => ownEntries(key, target).some((entry) => entry !== SKIP));

const isGuarded = (target: object): boolean => guardsOf(target).some(roleOf);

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
    for (const type of this.routes.classes()) {
      const methods = this.routes.methodsOf(type);
      for (const method of methods) {
        if (method.kind) this.checkHandler(type, method);
        else if (isGuarded(method.handler) || namesCaller(type, method)) this.checkOther(type, method);
      }
      if (isDecorated(type) && !methods.some(({ kind }) => kind)) {
        invalid(type.name, 'has no handlers, so its @RateLimit or @AllowedServices would do nothing.');
      }
      // What every handler overrides is still checked, so that a mistake in it does not wait for the next handler.
      if (isDecorated(type)) compilePolicy(this.routes.describe(type), this.settings);
    }
  }

  private checkHandler(type: Type, method: Method): void {
    const { route, token, limits } = this.routes.policyOf(type, method.handler);
    const { guards, runsGlobalGuards } = this.routes.describe(type, method.handler);
    const guarded = guards.some(roleOf);

    if (method.kind === 'field' && !this.fieldResolversRun('guards')) {
      if (isGuarded(method.handler))
        invalid(route, "is a field resolver. Set fieldResolverEnhancers: ['guards'].");
      return;
    }
    if (token === 'required' && !this.reader.acceptsAnyone) {
      invalid(route, 'requires a token, but options.allowedServices names no caller.');
    }
    if (token !== 'required' && namesCaller(type, method)) {
      invalid(route, 'has @CallingService() but requires no token. Add @UseGuards(TokenGuard).');
    }
    const fixed = limits && 'length' in limits ? limits : [];
    if (token !== 'required' && fixed.some(({ key }) => key === 'service')) {
      invalid(route, "has a limit with key: 'service' but requires no token. Add @UseGuards(TokenGuard).");
    }
    if (
      method.kind === 'field' &&
      fixed.some(({ finalCost }) => finalCost) &&
      !this.fieldResolversRun('interceptors')
    ) {
      invalid(route, "is a field resolver with a finalCost. Add 'interceptors' to fieldResolverEnhancers.");
    }
    if (guarded && !limits && !runsGlobalGuards && settlesByDefault(this.settings)) {
      invalid(
        route,
        'is not an HTTP route, so the finalCost of a default budget cannot reach it. Give it a @RateLimit.',
      );
    }
    if (method.kind === 'pattern' && token === 'required' && !guarded && this.http.httpAdapter) {
      this.log.warn(
        `${route} relies on a global TokenGuard, which Nest skips in a hybrid app without inheritAppConfig. ` +
          'Add @UseGuards(TokenGuard) to it.',
      );
    }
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

  private fieldResolversRun(enhancer: string): boolean {
    return this.discovery
      .getProviders()
      .filter(({ token }) => token === NEST.graphqlOptions)
      .every(({ instance }) =>
        (instance as { fieldResolverEnhancers?: string[] }).fieldResolverEnhancers?.includes(enhancer),
      );
  }
}

function namesCaller(type: Type, { name }: Method): boolean {
  return Reflect.hasMetadata(NAMES_CALLER, type.prototype as object, name);
}
