import { metrics } from '@opentelemetry/api';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { AllowedServices, RateLimit, SecureSocketEvents, SecureSocketHealth } from 'nestjs-secure-socket';
import { recordMetrics } from 'nestjs-secure-socket/otel';
import { runExample } from '../docs/examples';
import { eventually, route, START, startPayments, startRedis } from '../support/app';
import { closeAfter } from '../support/cleanup';
import { signer, startKeyServer } from '../support/key-server';
import { claimsAt, craftJwt, newSecret } from '../support/keys';

class OnDemand extends MetricReader {
  async onShutdown() {}
  async onForceFlush() {}
}

function startMetrics(app) {
  const reader = new OnDemand({ aggregationTemporalitySelector: (type) => (/GAUGE/.test(type) ? 0 : 1) });
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }));
  closeAfter({ close: () => metrics.disable() });
  const subscription = runExample('docs/integrations.md', 'recordMetrics').startMetrics(app);
  async function read(name) {
    const { resourceMetrics, errors } = await reader.collect();
    expect(errors).toEqual([]);
    const all = resourceMetrics.scopeMetrics.flatMap((scope) => scope.metrics);
    const points: any[] =
      all.find(({ descriptor }) => descriptor.name === `secure_socket.${name}`)?.dataPoints ?? [];
    return points.map(({ attributes, value }) => [value, attributes]);
  }
  return { read, subscription };
}

it('counts and times calls, with no attribute that a stranger chose', async () => {
  const controllers = [route(AllowedServices('core'), RateLimit({ perMinute: 2, name: 'scarce' }))];
  const { app, get, token } = await startPayments({ controllers });
  const { read, subscription } = startMetrics(app);
  const forged = (iss) => craftJwt(claimsAt(START, { iss }), newSecret());
  for (const each of [token(), token(), token(), token('reports'), forged('eve'), forged('core')])
    await get('/', each);

  const base = { route: 'OneRoute.get', caller: 'core', format: 'signed' };
  expect(await read('admissions')).toStrictEqual([[2, { ...base, limit: 'scarce', degraded: false }]]);
  expect(await read('refusals')).toStrictEqual([
    [1, { ...base, limit: 'scarce', code: 'rate_limit_exceeded' }],
    [1, { ...base, caller: 'reports', code: 'unauthorized_service' }],
    [2, { route: base.route, code: 'invalid_token' }],
  ]);
  const durations = await read('check.duration');
  expect(durations.map(([{ count }, { outcome }]) => `${count} ${outcome}`)).toEqual([
    '2 admitted',
    '4 refused',
  ]);
  expect(durations[0][0].buckets.boundaries).toContain(0.001);
  expect(await read('store.up')).toEqual([[1, { store: 'embedded' }]]);

  subscription.unsubscribe();
  await get('/', forged('eve'));
  expect([(await read('refusals'))[2][0], await read('store.up')]).toEqual([2, []]);
});

it('shows the store and the sources of keys, also if they failed before it was called', async () => {
  const [redis, keys] = [await startRedis(), await startKeyServer([signer('a').jwk])];
  keys.answer = (response) => response.writeHead(500).end();
  const allowedServices = { core: { publicKey: { jwksUrl: keys.jwksUrl } } };
  const { app, clock } = await startPayments({}, { redis: redis.url, allowedServices });
  await redis.kill();
  await app.get(SecureSocketHealth).check();

  const { read } = startMetrics(app);
  const source = { source: 'options.allowedServices.core.publicKey' };
  const showsAll = async (value) =>
    expect([await read('store.up'), await read('key_source.up'), await read('key_source.keys')]).toEqual([
      [[value, { store: 'redis' }]],
      [[value, source]],
      [[value, source]],
    ]);
  await eventually(() => showsAll(0));
  keys.answer = undefined;
  clock.advance('1m');
  await redis.start();
  await eventually(() => showsAll(1));
  await redis.kill();
  await app.get(SecureSocketHealth).check();
  expect(await read('store.outages')).toEqual([[1, {}]]);
});

it('names an argument that is wrong', async () => {
  const events = (await startPayments({})).app.get(SecureSocketEvents);
  expect(() => recordMetrics(events, new MeterProvider() as any)).toThrow(/meter must be a Meter/);
  expect(() => recordMetrics({} as any, metrics.getMeter('a'))).toThrow(
    /events must be the app's SecureSocketEvents/,
  );
});
