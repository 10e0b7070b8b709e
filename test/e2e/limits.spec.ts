import { Controller, Get, Query, Res, UnauthorizedException, UseGuards } from '@nestjs/common';
import { RateLimit, TokenGuard } from 'nestjs-secure-socket';
import {
  ALGORITHMS,
  atOnce,
  COMBINATIONS,
  eventually,
  payments,
  route,
  startApp,
  tally,
  useRedis,
  WhoAmI,
} from '../support/app';

const redis = useRedis();
const query = (name) => (context) => context.switchToHttp().getRequest().query[name];
const LIMITED = 'rate_limit_exceeded';

describe.each(COMBINATIONS)('route limits on the %s store and %s', (store, adapter) => {
  async function start(controllers, extra = {}, setup = {}) {
    const { options, ...rest } = payments();
    const app = await startApp(
      { ...options, ...redis.on(store), ...extra },
      { adapter, controllers, ...setup },
    );
    async function inOrder(...paths) {
      const results = [];
      for (const path of paths) results.push(await app.result(path));
      return results;
    }
    return { ...rest, ...app, inOrder };
  }
  const limitHeaders = ({ headers }) =>
    Object.fromEntries([...headers].filter(([name]) => /ratelimit|retry/.test(name)));

  it('sends the IETF headers, and Retry-After rounded up', async () => {
    const { get, clock } = await start([route(RateLimit({ perMinute: 2, name: 'api' }))]);
    expect(limitHeaders(await get())).toEqual({
      'ratelimit-policy': '"api";q=2;w=60',
      ratelimit: '"api";r=1;t=60',
    });
    clock.advance(30_500);
    await get();
    const refused = await get();
    expect(limitHeaders(refused)).toMatchObject({ ratelimit: '"api";r=0;t=30', 'retry-after': '30' });
    expect(refused.body).toEqual({
      statusCode: 429,
      error: 'Too Many Requests',
      message: expect.any(String),
      code: LIMITED,
      retryAfter: 30,
    });
  });

  it('names each limit of a stack, and keeps any name as text', async () => {
    const { get } = await start([
      route(RateLimit({ perSecond: 10, perMinute: 100 }, { perHour: 5, name: 'a"\r\nb: é' })),
    ]);
    expect((await get()).headers.get('ratelimit-policy')).toBe(
      '"default-1s";q=10;w=1, "default-60s";q=100;w=60, "a%22%0D%0Ab: %C3%A9";q=5;w=3600',
    );
  });

  it.each([
    ['x-ratelimit', { 'x-ratelimit-limit': '2', 'x-ratelimit-remaining': '1', 'x-ratelimit-reset': '60' }],
    [false, {}],
  ])('sends other headers with rateLimitHeaders: %s', async (rateLimitHeaders, headers) => {
    const { get } = await start([route(RateLimit({ perSecond: 9, perMinute: 2 }))], { rateLimitHeaders });
    expect(limitHeaders(await get())).toEqual(headers);
  });

  it('refuses everything at a limit of 0, with no time to retry', async () => {
    const { get } = await start([route(RateLimit({ perMinute: 0 }))]);
    const { body, headers } = await get();
    expect([body.code, body.retryAfter, headers.get('retry-after')]).toEqual([LIMITED, null, null]);
  });

  it('enforces every algorithm', async () => {
    const { result } = await start(
      ALGORITHMS.map((algorithm) => route(Get(algorithm), RateLimit({ perMinute: 3, algorithm }))),
    );
    for (const algorithm of ALGORITHMS)
      expect(tally(await atOnce(5, () => result(`/${algorithm}`)))).toEqual({ 200: 3, [LIMITED]: 2 });
  });

  it('shares a named limit between routes and with RateLimiter', async () => {
    const named = ['a', 'b'].map((path) => route(Get(path), UseGuards(TokenGuard), RateLimit('exports')));
    const { result, token, limiter } = await start(named, {
      limits: { exports: { limit: 2, window: '5m' } },
    });
    expect([await result('/a', token()), await result('/b', token()), await result('/a', token())]).toEqual([
      200,
      200,
      LIMITED,
    ]);
    await limiter.reset('core', 'exports');
    expect(await result('/a', token())).toBe(200);
  });

  it("has peek('core') and reset('core') act on the budget that the guard charges", async () => {
    const { result, token, limiter } = await start([WhoAmI]);
    await atOnce(100, () => result('/whoami', token()));
    expect(await result('/whoami', token())).toBe(LIMITED);
    expect(await limiter.peek('core')).toMatchObject({ allowed: false, limit: 100, used: 100 });
    await limiter.reset('core');
    expect(await result('/whoami', token())).toBe(200);
  });

  it('chooses a plan for each request, and keeps the count through an upgrade', async () => {
    const plans = {
      free: { perMinute: 1, name: 'free' },
      pro: { perMinute: 3, name: 'pro' },
      staff: [],
      trial: 'trial',
    };
    const { inOrder } = await start([route(RateLimit(async (context) => plans[query('plan')(context)]))], {
      limits: { trial: { perDay: 1 } },
    });
    expect(await inOrder('/?plan=free', '/?plan=free')).toEqual([200, LIMITED]);
    expect(await inOrder('/?plan=pro', '/?plan=pro', '/?plan=pro', '/?plan=staff')).toEqual([
      200,
      200,
      LIMITED,
      200,
    ]);
    expect(await inOrder('/?plan=trial', '/?plan=trial')).toEqual([200, LIMITED]);
  });

  it('stacks limits on different keys and costs, and charges all or none', async () => {
    const limits = [
      { perMinute: 2, key: query('user') },
      { perMinute: 10, key: 'global', cost: (context) => Number(query('cost')(context)) },
    ] as const;
    const { inOrder } = await start([route(RateLimit(...limits))]);
    const paths = ['a&cost=4', 'a&cost=7', 'a&cost=4', 'a&cost=1', 'b&cost=2', 'c&cost=1'].map(
      (rest) => `/?user=${rest}`,
    );
    expect(await inOrder(...paths)).toEqual([200, LIMITED, 200, LIMITED, 200, LIMITED]);
  });

  it('exempts with skipIf, and only reports with dryRun', async () => {
    const { inOrder, events } = await start([
      route(
        Get('skip'),
        RateLimit({ perMinute: 1, skipIf: async (context) => query('staff')(context) === '1' }),
      ),
      route(Get('dry'), RateLimit({ perMinute: 1, dryRun: true, name: 'next' }, { perMinute: 2 })),
    ]);
    expect(await inOrder('/skip?staff=1', '/skip', '/skip', '/skip?staff=1')).toEqual([
      200,
      200,
      LIMITED,
      200,
    ]);
    expect(await inOrder('/dry', '/dry', '/dry')).toEqual([200, 200, LIMITED]);
    expect(events.slice(-3).map((event) => event.wouldRefuse)).toEqual([undefined, 'next', undefined]);
  });

  it('keeps refusing for blockFor, which later refusals do not extend', async () => {
    const { inOrder, get, clock } = await start([route(RateLimit({ perSecond: 1, blockFor: '1m' }))]);
    expect(await inOrder('/', '/')).toEqual([200, LIMITED]);
    clock.advance('59s');
    expect((await get()).body.retryAfter).toBe(1);
    clock.advance('1s');
    expect(await inOrder('/')).toEqual([200]);
  });

  it.each([
    [
      'a negative cost',
      { perMinute: 5, cost: () => -1 },
      /The cost on OneRoute.get must be a finite number, 0 or more, but is -1/,
    ],
    ['a cost of NaN', { perMinute: 5, cost: () => NaN }, /but is NaN/],
    ['an infinite cost', { perMinute: 5, cost: () => Infinity }, /but is Infinity/],
    [
      'no key',
      { perMinute: 5, key: () => undefined },
      /The key on OneRoute.get must be text .* but is undefined/,
    ],
    [
      'a bad plan',
      () => ({ limit: 5, window: 60 }),
      /The function in @RateLimit on OneRoute.get: limit.window must be a duration/,
    ],
    ['no plan', () => undefined, /limit must be an object, but is undefined/],
    ['an unknown plan', () => 'gold', /names an unknown limit, "gold"/],
  ])('names %s in an error, and charges nothing', async (_, limit: any, message) => {
    const controllers = [route(UseGuards(TokenGuard), RateLimit('shared', limit)), WhoAmI];
    const { result, token, limiter, logs } = await start(controllers, {
      limits: { shared: { perMinute: 5 } },
    });
    const once = token();
    expect(await result('/', once)).toBe(500);
    expect(logs.join()).toMatch(message);
    expect([(await limiter.peek('core', 'shared')).used, await result('/whoami', once)]).toEqual([0, 200]);
  });

  it("counts by the framework's address, so that its trust-proxy setting rules", async () => {
    const one = [route(RateLimit({ perMinute: 1 }))];
    const trusting = {
      adapterOptions: { trustProxy: true },
      configure: (app) => app.set?.('trust proxy', true),
    };
    const from = (app, address) => app.result('/', undefined, { headers: { 'x-forwarded-for': address } });
    const direct = await start(one);
    expect([await from(direct, '192.0.2.1'), await from(direct, '192.0.2.2')]).toEqual([200, LIMITED]);
    const proxied = await start(one, {}, trusting);
    const results = [];
    for (const address of ['192.0.2.1', '::ffff:c000:201', '2001:db8::1', '2001:DB8:0::2', '2001:db8:0:1::1'])
      results.push(await from(proxied, address));
    expect(results).toEqual([200, LIMITED, 200, LIMITED, 200]);
  });

  it('stops reading the tokens of an address that keeps sending bad ones', async () => {
    const { result, token, clock, events } = await start([WhoAmI], {
      failedTokenLimit: { perMinute: 2, name: 'failures' },
    });
    for (const sent of [token(), token(), token(), undefined, undefined]) await result('/whoami', sent);
    expect([await result('/whoami', 'a.b.c'), await result('/whoami', 'a.b.c')]).toEqual([
      'invalid_token',
      'invalid_token',
    ]);
    expect([await result('/whoami', 'a.b.c'), await result('/whoami', token())]).toEqual([LIMITED, LIMITED]);
    expect(events.at(-1)).toMatchObject({ limit: 'failures', service: undefined });
    clock.advance('1m');
    expect(await result('/whoami', token())).toBe(200);
  });

  describe('finalCost', () => {
    /** A route whose handler is `work`, under the named limit `metered`. */
    async function startMetered(limit, work) {
      @Controller()
      class Metered {
        @Get()
        @RateLimit('metered')
        get(@Query() parameters, @Res({ passthrough: true }) response) {
          return work(parameters, response);
        }
      }
      const app = await start([Metered], { limits: { metered: { key: 'global', ...limit } } });
      return { ...app, used: async () => (await app.limiter.peek('global', 'metered')).used };
    }

    it('counts only failed logins, thrown or answered', async () => {
      const { inOrder } = await startMetered(
        { limit: 2, window: '5m', finalCost: ({ failed }) => (failed ? 1 : 0) },
        ({ fail }, response) => {
          if (fail === 'throw') throw new UnauthorizedException();
          if (fail) response.status(401);
        },
      );
      expect(await inOrder('/', '/', '/', '/?fail=throw', '/', '/?fail=status', '/')).toEqual([
        200,
        200,
        200,
        401,
        200,
        401,
        LIMITED,
      ]);
    });

    it('bills by duration and by result, into debt', async () => {
      const app = await startMetered(
        { perHour: 10, finalCost: ({ durationMs, result }) => durationMs / 1000 + result.extra },
        () => {
          app.clock.advance(4500);
          return { extra: 2 };
        },
      );
      expect([await app.result(), await app.used()]).toEqual([200, 7]);
      expect([await app.result(), await app.used(), await app.result()]).toEqual([200, 14, LIMITED]);
    });

    it.each(ALGORITHMS)(
      "does not refund a charge that has expired out of someone else's, under %s",
      async (algorithm) => {
        const app = await startMetered({ perSecond: 5, algorithm, cost: 5, finalCost: () => 0 }, async () => {
          app.clock.advance('2s');
          await app.limiter.consume('global', 'metered', { cost: 4 });
        });
        expect([await app.result(), await app.used()]).toEqual([200, 4]);
      },
    );

    it.each([() => NaN, () => -1, () => JSON.parse('{')])(
      'keeps the response and the charge when it is %s',
      async (finalCost) => {
        const { get, used, logs } = await startMetered({ perMinute: 5, finalCost }, () => ({ fine: true }));
        expect([(await get()).body, await used()]).toEqual([{ fine: true }, 1]);
        await eventually(() => expect(logs.join()).toMatch(/error: The finalCost on Metered.get failed/));
      },
    );

    it("settles the module's default budget too", async () => {
      const { result, token, limiter } = await start([WhoAmI], {
        rateLimit: { perMinute: 50, finalCost: () => 7 },
      });
      await result('/whoami', token());
      expect((await limiter.peek('core')).used).toBe(7);
    });
  });
});
