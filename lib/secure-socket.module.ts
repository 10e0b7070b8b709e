import { type DynamicModule, Module, type Provider } from '@nestjs/common';
import { ApplicationConfig, DiscoveryModule } from '@nestjs/core';
import { Admission } from './admission/admission';
import { FinalCost, settlesByDefault } from './admission/final-cost';
import { Gateways } from './admission/gateways';
import { Identification } from './admission/identification';
import { Reporter } from './admission/reporter';
import { RouteCheck } from './admission/route-check';
import { RouteLimits } from './admission/route-limits';
import { Routes } from './admission/routes';
import { TokenVerifier } from './admission/token-verifier';
import { Backend } from './backend';
import { SecureClient } from './client/secure-client';
import { FinalCostInterceptor } from './guards/final-cost.interceptor';
import { RateLimitGuard } from './guards/rate-limit.guard';
import { TokenGuard } from './guards/token.guard';
import { Ledger } from './limits/ledger';
import { RateLimiter } from './limits/rate-limiter';
import { SecureSocketEvents } from './monitoring/events';
import { SecureSocketHealth } from './monitoring/health';
import { Log } from './monitoring/log';
import { logStartupNotices } from './monitoring/startup-notices';
import { callerOptionsOf } from './options/caller-settings';
import type {
  SecureSocketAsyncOptions,
  SecureSocketOptions,
  SecureSocketOptionsFactory,
} from './options/options';
import { SECURE_SOCKET_OPTIONS as OPTIONS } from './options/options-token';
import { callback, fields, invalid, later } from './options/readers';
import { Settings } from './options/settings';
import { RedisScripts } from './stores/redis/redis-scripts';
import { TokenIssuer } from './tokens/token-issuer';
import { TokenReader } from './tokens/token-reader';

type Class<T = unknown> = abstract new (...args: never[]) => T;
type Instances<Classes> = { [I in keyof Classes]: Classes[I] extends Class<infer T> ? T : never };

function provide<T, const Needs extends Class[]>(
  type: Class<T>,
  needs: Needs,
  make: (...given: Instances<Needs>) => T,
): Provider {
  return { provide: type, inject: needs, useFactory: make as (...given: unknown[]) => T };
}

function fromOptions<T>(type: Class<T>, make: (options: SecureSocketOptions) => T): Provider {
  return { provide: type, inject: [OPTIONS], useFactory: make };
}

const INTERNAL: Provider[] = [
  provide(Log, [], () => new Log()),
  fromOptions(Settings, (options) => new Settings(options)),
  provide(TokenReader, [Settings, Log], (settings, log) => {
    const reader = new TokenReader(settings);
    logStartupNotices(settings, reader, log);
    return reader;
  }),
  provide(
    Backend,
    [Settings, Reporter, Log],
    (settings, reporter, log) => new Backend(settings, reporter, log),
  ),
  provide(Ledger, [Backend], (backend) => backend.ledger),
  provide(FinalCostInterceptor, [FinalCost, Settings, ApplicationConfig], (finalCost, settings, config) => {
    const interceptor = new FinalCostInterceptor(finalCost);
    if (settlesByDefault(settings)) config.addGlobalInterceptor(interceptor);
    return interceptor;
  }),
  Identification,
  Reporter,
  RouteLimits,
  Routes,
  RouteCheck,
  Gateways,
];

const EXPORTED: Provider[] = [
  // Nest builds guards and interceptors in the module that uses them, so what they need must reach there.
  Admission,
  FinalCost,
  TokenGuard,
  RateLimitGuard,
  provide(RedisScripts, [Backend], (backend) => backend.scripts),
  provide(
    TokenVerifier,
    [Admission, Settings],
    (admission, settings) => new TokenVerifier(admission, settings),
  ),
  provide(RateLimiter, [Settings, Ledger], (settings, ledger) => new RateLimiter(settings, ledger)),
  provide(
    SecureSocketEvents,
    [Log, Reporter],
    (log, reporter) => new SecureSocketEvents(log, reporter.events),
  ),
  provide(
    SecureSocketHealth,
    [Settings, RedisScripts],
    ({ redis }, scripts) => new SecureSocketHealth(redis && scripts),
  ),
  fromOptions(TokenIssuer, (options) => new TokenIssuer(callerOptionsOf(options))),
  fromOptions(SecureClient, (options) => new SecureClient(callerOptionsOf(options))),
];

const asyncFields = fields({
  imports: later,
  inject: later,
  useFactory: callback,
  useClass: callback,
  useExisting: later,
});

/**
 * Provides the guards, `TokenVerifier`, `TokenIssuer`, `RateLimiter`, `SecureClient`, `SecureSocketEvents` and
 * `SecureSocketHealth` to the whole app. Import it once.
 */
@Module({})
export class SecureSocketModule {
  /** With no options at all, it gives a working rate limiter. */
  static forRoot(options: SecureSocketOptions = {}): DynamicModule {
    return SecureSocketModule.forRootAsync({ useFactory: () => options });
  }

  /** Takes the options from a factory or a provider, such as one that reads `ConfigService`. */
  static forRootAsync(options: SecureSocketAsyncOptions): DynamicModule {
    asyncFields(options, 'forRootAsync');
    const { imports = [], inject, useFactory, useClass, useExisting } = options;
    if ([useFactory, useClass, useExisting].filter(Boolean).length !== 1) {
      invalid('forRootAsync', 'needs exactly one of useFactory, useClass and useExisting.');
    }
    const source: Provider = useFactory
      ? { provide: OPTIONS, inject, useFactory }
      : {
          provide: OPTIONS,
          inject: [(useClass ?? useExisting)!],
          useFactory: (factory: SecureSocketOptionsFactory) => factory.createSecureSocketOptions(),
        };
    return {
      module: SecureSocketModule,
      global: true,
      imports: [DiscoveryModule, ...imports],
      providers: [source, ...(useClass ? [useClass] : []), ...INTERNAL, ...EXPORTED],
      exports: EXPORTED,
    };
  }
}
