import { Controller, Get, Injectable, Module, UseGuards } from '@nestjs/common';
import { createPublicKey } from 'node:crypto';
import * as api from 'nestjs-secure-socket';
import {
  AllowedServices,
  CallingService,
  RateLimit,
  SecureSocketModule,
  SkipRateLimit,
  SkipToken,
  TokenGuard,
} from 'nestjs-secure-socket';
import { payments, route, startApp, startRedis } from '../support/app';
import { setEnv } from '../support/cleanup';
import { ed25519, newSecret, rsa, x25519 } from '../support/keys';

const { publicKey, privateKey } = ed25519();
const secret = newSecret();
const named = { serviceName: 'payments' };
const bare = (options, setup = {}) => startApp(options, { controllers: [], ...setup });
const zeroPoint = createPublicKey({ key: { kty: 'OKP', crv: 'X25519', x: 'A'.repeat(43) }, format: 'jwk' });

describe('options', () => {
  it('gives a working limiter and every provider with none, and says once what that protects', async () => {
    const { app, result, logs } = await bare(undefined, {
      controllers: [route(RateLimit({ perMinute: 1 }))],
    });
    expect([await result(), await result()]).toEqual([200, 'rate_limit_exceeded']);
    expect(logs).toEqual([expect.stringMatching(/^warn: No Redis is configured.*one process only/)]);
    for (const name of [
      'RedisScripts',
      'TokenGuard',
      'RateLimitGuard',
      'TokenVerifier',
      'TokenIssuer',
      'RateLimiter',
      'SecureClient',
      'SecureSocketEvents',
      'SecureSocketHealth',
    ]) {
      expect(app.get(api[name])).toBeInstanceOf(api[name]);
    }
    expect(() => app.get(api.TokenIssuer).issue('payments')).toThrow(
      /needs an options.privateKey that can sign/,
    );
  });

  it.each([
    [{ servicename: 'a' }, /options has an unknown option, "servicename". Use: serviceName/],
    [{ protections: { replays: false } }, /options.protections has an unknown option/],
    [{ protections: { replay: 'off' } }, /options.protections.replay must be one of true, false/],
    [{ tokenLifetime: 60 }, /options.tokenLifetime must be a duration with a unit.* but is 60/],
    [{ tokenLifetime: '60' }, /duration with a unit/],
    [{ storeTimeout: '0s' }, /options.storeTimeout must be longer than zero/],
    [{ storeTimeout: '30d' }, /at most 24d/],
    [{ headerName: 'Secure Token' }, /not a valid HTTP header name/],
    [{ keyPrefix: 'a{' }, /keyPrefix may hold braces only/],
    [{ clock: { now: () => new Date() } }, /clock.now\(\) must be milliseconds/],
    [{ redis: 'localhost' }, /options.redis must look like redis:/],
    [{ redis: `redis://:${secret}@host:port` }, /options.redis must look like redis:/],
    [{ redis: true }, /options.redis must be a URL/],
    [{ rateLimit: 'gold' }, /options.rateLimit names an unknown limit, "gold"/],
    [{ rateLimit: secret }, /names an unknown limit, a name of 36 characters/],
    [{ rateLimit: { limit: 5 } }, /needs both limit and window/],
    [{ rateLimit: {} }, /needs limit and window, or one of/],
    [{ rateLimit: { perMinute: -1 } }, /perMinute must be a whole number/],
    [{ rateLimit: { perMinute: '' } }, /perMinute must be a whole number/],
    [
      { limits: { a: { perMinute: 1, algorithm: 'sliding-log', burst: 2 } } },
      /options.limits.a.burst means nothing to sliding-log/,
    ],
    [{ limits: { a: { perMinute: 1, aligned: false } } }, /aligned needs fixed-window/],
    [{ limits: { a: { perMinute: 1, redisRatePrefix: 'r:' } } }, /redisRatePrefix needs gcra/],
    [
      { limits: { a: { perMinute: 1, perDay: 1, burst: 1, redisRatePrefix: 'r:' } } },
      /could give the same key/,
    ],
    [{ failedTokenLimit: { perMinute: 1, key: 'global' } }, /counts by IP address/],
    [{ allowedServices: ['*'] }, /wildcard/],
    [{ allowedServices: true }, /allowedServices must be a plain object/],
    [{ allowedServices: ['core'] }, /allowedServices.core is sealed, which needs an RSA options.privateKey/],
    [{ allowedServices: { core: { publicKey } } }, /audience is options.serviceName/],
    [
      { ...named, allowedServices: { core: { publicKey: undefined } } },
      /allowedServices.core needs a publicKey.*unset/,
    ],
    [
      { ...named, allowedServices: { core: { publicKey: [publicKey, privateKey] } } },
      /allowedServices.core.publicKey\[1\] is a private key/,
    ],
    [
      { ...named, allowedServices: { core: { publicKey: x25519().publicKey } } },
      /needs an X25519 options.privateKey/,
    ],
    [
      { ...named, privateKey: x25519().privateKey, allowedServices: { core: { publicKey: zeroPoint } } },
      /weak X25519 point/,
    ],
    [
      { privateKey: rsa().privateKey, allowedServices: { core: { sealed: true, requireBinding: true } } },
      /cannot requireBinding/,
    ],
    [{ ...named, targets: { a: {} } }, /targets.a needs an options.privateKey that can sign/],
    [{ targets: { a: { secret } } }, /targets.a needs options.serviceName/],
    [{ ...named, targets: { a: { sealed: true, publicKey } } }, /needs its RSA publicKey/],
    [{ ...named, targets: { a: { secret, sealed: true } } }, /picks two token formats/],
    [
      { ...named, targets: { a: { secret, baseUrl: `https://a:${secret}@host` } } },
      /cannot hold credentials/,
    ],
  ])('fails start-up with the cause, and shows no secret: %#', async (options, message) => {
    const error = await bare(options).catch((thrown) => thrown);
    expect(error.message).toMatch(message);
    expect(error.stack).not.toContain(secret);
  });

  it('takes an explicit redis: false in production', async () => {
    setEnv({ NODE_ENV: 'production' });
    for (const redis of [undefined, '']) await expect(bare({ redis })).rejects.toThrow(/set redis: false/);
    expect((await bare({ redis: false })).logs).toEqual([]);
  });

  it.each([
    ({ port }) => ({
      REDIS_URL: `redis://:p%40ss@127.0.0.1:${port}`,
      REDIS_HOST: '127.0.0.1',
      REDIS_PORT: `${port}`,
    }),
    ({ port }) => ({ REDIS_URL: '', REDIS_HOST: '127.0.0.1', REDIS_PORT: `${port}`, REDIS_PASSWORD: 'p@ss' }),
    ({ port }) => ({
      REDIS_HOST: '127.0.0.1',
      REDIS_PORT: `tcp://127.0.0.1:${port}`,
      REDIS_PASSWORD: 'p@ss',
    }),
  ])('finds Redis in the environment: %#', async (variablesOf) => {
    setEnv(variablesOf(await startRedis('requirepass p@ss')));
    const { app } = await bare({});
    expect(await app.get(api.SecureSocketHealth).check()).toEqual({
      secureSocket: { status: 'up', store: 'redis' },
    });
  });

  it('cannot be given twice', async () => {
    await expect(bare({}, { imports: [SecureSocketModule.forRoot({ redis: false })] })).rejects.toThrow(
      /set up twice/,
    );
  });

  it('draws a warning with a tokenLifetime that new tokens can miss', async () => {
    expect((await bare({ redis: false, tokenLifetime: '500ms' })).logs).toEqual([
      expect.stringMatching(/stale already/),
    ]);
  });

  it('comes from a factory, a class or an existing provider', async () => {
    @Injectable()
    class Config {
      createSecureSocketOptions = async () => ({ rateLimit: { perMinute: 7 } });
    }
    @Module({ providers: [Config], exports: [Config] })
    class ConfigModule {}
    const imports = [ConfigModule];
    const useFactory = (config) => config.createSecureSocketOptions();
    for (const source of [
      { useClass: Config },
      { imports, useExisting: Config },
      { imports, inject: [Config], useFactory },
    ]) {
      const { limiter } = await bare(undefined, { module: SecureSocketModule.forRootAsync(source) });
      expect((await limiter.peek('core')).limit).toBe(7);
    }
    expect(() => SecureSocketModule.forRootAsync({})).toThrow(/exactly one of/);
  });
});

describe('decorators', () => {
  const one = () => RateLimit({ perMinute: 1 });
  @Injectable()
  class Mailer {
    @one() send() {}
  }
  @Injectable()
  @one()
  class Reports {}
  @Controller()
  class Nameless {
    @Get() get(@CallingService() service) {
      return service;
    }
  }

  it.each([
    [
      { controllers: [route(RateLimit('gold'))] },
      /@RateLimit on OneRoute.get: limit names an unknown limit, "gold"/,
    ],
    [
      { controllers: [route(RateLimit({ limit: 1, window: 60 as any }))] },
      /OneRoute.get: limit.window must be a duration/,
    ],
    [{ controllers: [route(RateLimit({ perminute: 1 } as any))] }, /unknown option, "perminute"/],
    [{ controllers: [route(RateLimit())] }, /is missing/],
    [{ controllers: [route(RateLimit({ perMinute: 1, cost: -1 }))] }, /limit.cost must be a finite number/],
    [
      { controllers: [route(RateLimit({ perMinute: 1, key: 'service' }))] },
      /OneRoute.get has a limit with key: 'service' but requires no token/,
    ],
    [{ controllers: [route(one(), SkipRateLimit())] }, /has @RateLimit and @SkipRateLimit/],
    [
      { controllers: [route(AllowedServices('billing'))] },
      /on OneRoute.get names "billing", which is not in options.allowedServices/,
    ],
    [{ controllers: [route(AllowedServices())] }, /needs at least one name/],
    [{ controllers: [route(AllowedServices('core'), SkipToken())] }, /Keep one/],
    [{ controllers: [route(UseGuards(TokenGuard), SkipToken())] }, /Keep one/],
    [{ controllers: [Nameless] }, /Nameless.get has @CallingService\(\) but requires no token/],
    [{ providers: [Mailer] }, /Mailer.send is not a handler/],
    [{ providers: [Reports] }, /Reports has no handlers/],
  ])('fail start-up and name the route: %#', async (setup, message) => {
    await expect(bare(payments().options, setup)).rejects.toThrow(message);
  });

  it('fail start-up if no caller could ever pass', async () => {
    await expect(startApp({})).rejects.toThrow(
      /WhoAmI.get requires a token, but options.allowedServices names no caller/,
    );
  });
});
