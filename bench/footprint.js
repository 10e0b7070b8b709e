// What keys cost Redis: their memory, and whether a decision slows as they grow in number.
const { NestFactory } = require('@nestjs/core');
const { RateLimiter, SecureSocketModule, TokenIssuer, TokenVerifier } = require('..');
const { ManualClock } = require('../dist/cjs/testing');
const { drive, launch, percentile } = require('./process');

const infoField = async (redis, field) =>
  Number(new RegExp(`^${field}:(.*)`, 'm').exec(await redis.call('INFO'))[1]);

/** Microseconds of CPU that Redis has used. */
async function cpuOf(redis) {
  return ((await infoField(redis, 'used_cpu_sys')) + (await infoField(redis, 'used_cpu_user'))) * 1e6;
}

async function bytesPerKey(redis) {
  const secret = 'a secret for this benchmark only';
  const clock = new ManualClock();
  const options = {
    serviceName: 'payments',
    allowedServices: { core: { secret } },
    rateLimit: false,
    redis: redis.url,
    clock,
  };
  const app = await NestFactory.createApplicationContext(SecureSocketModule.forRoot(options), {
    logger: ['error'],
  });
  const issuer = new TokenIssuer({ serviceName: 'core', targets: { payments: { secret } }, clock });
  const consume = (algorithm) => (i) =>
    app.get(RateLimiter).consume(`user:${i}`, { algorithm, perMinute: 1e9 }, { cost: 1e6 });

  const rows = [];
  for (const [title, count, passes, call] of [
    ['A used token', 100_000, 1, () => app.get(TokenVerifier).verify(issuer.issue('payments'))],
    ['A key of `gcra`', 100_000, 1, consume('gcra')],
    ['A key of `sliding-window`, one slice in use', 100_000, 1, consume('sliding-window')],
    ['A key of `sliding-window` at its largest', 5000, 70, consume('sliding-window')],
  ]) {
    await redis.call('FLUSHALL');
    await app.get(TokenVerifier).isValid(issuer.issue('payments'));
    clock.advance('1s');
    const before = await infoField(redis, 'used_memory');
    for (let pass = 0; pass < passes; pass++, clock.advance(999)) await drive(call, { count, inFlight: 64 });
    rows.push([title, Math.round(((await infoField(redis, 'used_memory')) - before) / count)]);
  }
  await app.close();
  return rows;
}

/** Redis's CPU for a decision of sliding-window, in microseconds, among so many keys. */
async function costAmong(redis, keys, rounds = 5) {
  await redis.call('FLUSHALL');
  const settings = { limit: 10_000, windowMs: 86_400_000, keys };
  const contender = await launch('limiter-contender.js', [
    'ours sliding-window',
    redis.url,
    JSON.stringify(settings),
  ]);
  await contender.ask({ count: keys, inFlight: 64 });
  const samples = [];
  for (let round = 0; round < rounds; round++) {
    const before = await cpuOf(redis);
    await contender.ask({ count: 200_000, inFlight: 64 });
    samples.push(((await cpuOf(redis)) - before) / 200_000);
  }
  contender.close();
  return percentile(samples, 0.5);
}

module.exports = { bytesPerKey, costAmong, cpuOf };
