import { Controller, Get } from '@nestjs/common';
import { HealthCheckService, TerminusModule } from '@nestjs/terminus';
import { SecureSocketEvents, SecureSocketHealth } from 'nestjs-secure-socket';
import { filter, map } from 'rxjs';
import { MetricsController } from '../../sample/metrics';
import { eventually, payments, START, startApp, startRedis, WhoAmI } from '../support/app';
import { claimsAt, craftJwt, newSecret } from '../support/keys';

const { options, token } = payments();
const fromStranger = (iss) => craftJwt(claimsAt(START, { iss }), newSecret());

it('emits admissions, and refusals with the real reason', async () => {
  const { result, events, logs } = await startApp({
    ...options,
    redis: false,
    rateLimit: { perMinute: 1, name: 'api' },
  });
  for (const sent of [token(), token(), fromStranger('x\n\u2028\u001b')]) await result('/whoami', sent);
  const common = { route: 'WhoAmI.get', durationMs: expect.any(Number) };
  const known = { ...common, service: 'core', format: 'signed', limit: 'api' };
  const reason = 'its issuer, "x\\n\\u{2028}\\u001b", has no key in allowedServices';
  expect(events).toEqual([
    { type: 'admitted', ...known, degraded: false },
    { type: 'refused', ...known, code: 'rate_limit_exceeded', reason: 'the limit is used up' },
    { type: 'refused', ...common, code: 'invalid_token', reason },
  ]);
  expect(logs).toEqual([`debug: Refused a token on WhoAmI.get: ${reason}.`]);
});

it('builds no event while nobody subscribes', async () => {
  const { app, result } = await startApp({ ...options, redis: false }, { unobserved: true });
  const { Reporter } = await import('../../lib/admission/reporter');
  const emit = jest.spyOn(app.get(Reporter).events, 'next');
  app.get(SecureSocketEvents).pipe(filter(Boolean)).subscribe().unsubscribe();
  expect([await result('/whoami', token()), await result('/whoami'), emit.mock.calls]).toEqual([
    200,
    'missing_token',
    [],
  ]);
});

it('logs a subscriber that throws, and breaks neither the request nor other subscribers', async () => {
  const { app, result, logs, events } = await startApp({ ...options, redis: false });
  const stream = app.get(SecureSocketEvents);
  const fail = () => JSON.parse('{');
  stream.subscribe(fail);
  stream.subscribe({ next: async () => fail() });
  stream.pipe(filter(Boolean)).subscribe(fail);
  stream.pipe(map(fail), filter(Boolean)).subscribe();
  expect([await result('/whoami', token()), await result('/whoami', token()), events.length]).toEqual([
    200, 200, 2,
  ]);
  expect(
    logs.filter((line) => line.startsWith('error: A subscriber of SecureSocketEvents failed')),
  ).toHaveLength(7);
});

it("keeps unverified names out of the sample's metrics", async () => {
  const { get } = await startApp({ ...options, redis: false }, { controllers: [WhoAmI, MetricsController] });
  for (const sent of [token(), fromStranger('intruder'), fromStranger('reports')]) await get('/whoami', sent);
  expect((await get('/metrics')).body.match(/^secure_socket_requests_total.*/gm)).toEqual([
    'secure_socket_requests_total{result="admitted",service="core",route="WhoAmI.get",limit="default"} 1',
    'secure_socket_requests_total{result="invalid_token",service="",route="WhoAmI.get",limit=""} 2',
  ]);
});

it('serves as a terminus indicator, down and up again', async () => {
  @Controller()
  class Health {
    constructor(
      readonly terminus: HealthCheckService,
      readonly health: SecureSocketHealth,
    ) {}
    @Get() check() {
      return this.terminus.check([() => this.health.check()]);
    }
  }
  const server = await startRedis();
  const { get } = await startApp({ redis: server.url }, { controllers: [Health], imports: [TerminusModule] });
  expect((await get()).body.info).toEqual({ secureSocket: { status: 'up', store: 'redis' } });
  await server.kill();
  expect(await get()).toMatchObject({
    status: 503,
    body: { error: { secureSocket: { status: 'down', message: expect.any(String) } } },
  });
  await server.start();
  await eventually(async () => expect((await get()).status).toBe(200));
});
