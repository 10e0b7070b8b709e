const { ThrottlerStorageRedisService } = require('@nest-lab/throttler-storage-redis');
const { NestFactory } = require('@nestjs/core');
const { Redis } = require('ioredis');
const { RateLimiterRedis } = require('rate-limiter-flexible');
const { RateLimiter, SecureSocketModule } = require('..');
const { drive, serve } = require('./process');

const [name, url, json] = process.argv.slice(2);
const { limit, windowMs, keys, refused = false } = JSON.parse(json);

/** Each gives a function from a key to a promise of the library's own answer, and how to read that answer. */
async function contender() {
  if (name.startsWith('ours')) {
    const module = SecureSocketModule.forRoot({ redis: url, onStoreError: 'deny' });
    const limiter = (await NestFactory.createApplicationContext(module, { logger: ['error'] })).get(
      RateLimiter,
    );
    const rule = { algorithm: name.split(' ')[1], limit, window: `${windowMs}ms` };
    return [(key) => limiter.consume(key, rule), ({ allowed, degraded }) => (degraded ? undefined : allowed)];
  }
  const redis = new Redis(url, { enableAutoPipelining: name.endsWith('autopipelined') });
  if (name.startsWith('rate-limiter-flexible')) {
    const limiter = new RateLimiterRedis({ storeClient: redis, points: limit, duration: windowMs / 1000 });
    // It rejects to refuse, which ends the run.
    return [(key) => limiter.consume(key), () => true];
  }
  const storage = new ThrottlerStorageRedisService(redis);
  return [
    (key) => storage.increment(key, windowMs, limit, windowMs, 'default'),
    ({ isBlocked }) => !isBlocked,
  ];
}

contender().then(([decide, isAllowed]) =>
  serve({}, async (load) => {
    if (refused) for (let i = 0; i <= limit; i++) await decide('user:0');
    const check = (answer) => {
      if (isAllowed(answer) !== !refused)
        throw new Error(`${name} gave a wrong answer: ${JSON.stringify(answer)}`);
    };
    // A prime stride visits every key, in an order that no cache can follow.
    return drive((i) => decide(`user:${(i * 7919) % keys}`).then(check), load);
  }),
);
