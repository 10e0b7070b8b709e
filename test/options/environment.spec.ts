import { ConfigModule } from '@nestjs/config';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { RateLimit, SecureSocketModule, TokenIssuer } from 'nestjs-secure-socket';
import { ManualClock } from 'nestjs-secure-socket/testing';
import { runExample } from '../docs/examples';
import { route, startApp, startLimiter, startPayments } from '../support/app';
import { setEnv } from '../support/cleanup';
import { temporaryFolder } from '../support/files';
import { ed25519, pem, rsa } from '../support/keys';

function msOf(text) {
  const clock = new ManualClock(0);
  clock.advance(text);
  return clock.now();
}

it.each([
  [500, ['500ms', '500 MS', '0.5s', '500 milliseconds']],
  [10_000, ['10 s', '10 seconds', '10S', ' 10sec\r', '10_000ms']],
  [120_000, ['2 min', '2\u00a0min', '2m', '2 MIN', '2 Minutes']],
  [90_000, ['1m30s', '1 min 30 s', '1M30S', '1.5m']],
  [5_400_000, ['1h30m', '1H30M', '1 hour 30 minutes']],
  [604_800_000, ['1w', '1W', '1 week', '7 Days']],
])('reads %d ms from %j', (ms, spellings) => expect(spellings.map(msOf)).toEqual(spellings.map(() => ms)));

it.each([
  ['1M', /minutes or months/],
  ['1d 1M', /minutes or months/],
  ['60', /bare number could mean seconds or milliseconds/],
  ['1.000', /bare number/],
  ['1 month', /vary in length/],
  ['30s1m', /larger units to smaller/],
  ...['', 's', '1m30', '-1s', '1,5s', '1e3ms', '10 parsecs', '1__0s'].map((text) => [
    text,
    /duration with a unit/,
  ]),
] as [string, RegExp][])('refuses the duration %j', (text, why) => expect(() => msOf(text)).toThrow(why));

it('reads counts, choices and switches, and says why it cannot', async () => {
  const { limiter } = await startLimiter({ redis: false });
  const limit = { perMinute: '1_000', algorithm: 'GCRA', dryRun: 'False' };
  expect(await limiter.consume('a', limit, { cost: 1000 })).toMatchObject({ limit: 1000, remaining: 0 });
  expect(await limiter.consume('a', limit)).toMatchObject({ allowed: false, retryAfterMs: 60 });
  expect((await limiter.consume('a', { ...limit, dryRun: 'TRUE' })).allowed).toBe(true);
  expect((await limiter.consume('b', { perDay: 1, algorithm: 'leaky-bucket', cost: '0.25' })).used).toBe(
    0.25,
  );
  for (const perMinute of ['1.000', '1,000'])
    await expect(limiter.consume('a', { perMinute })).rejects.toThrow(/perMinute has a point or a comma/);
  await expect(limiter.consume('a', { perMinute: '1M' })).rejects.toThrow(/whole number/);
  await expect(limiter.consume('a', { perMinute: 1, dryRun: '' })).rejects.toThrow(/one of true, false/);
});

it.each(['false', 'FALSE'])('takes %j wherever false goes', async (no) => {
  setEnv({ NODE_ENV: 'production' });
  const off = { redis: no, rateLimit: no, failedTokenLimit: no, rateLimitHeaders: no, publishKeys: no };
  const { get, token, logs, limiter } = await startPayments(
    {},
    { ...off, isGlobal: 'true', protections: { replay: no } },
  );
  const once = token();
  await get('/whoami', once);
  const { status, headers } = await get('/whoami', once);
  expect([status, headers.get('ratelimit'), (await limiter.peek('core')).limit]).toEqual([
    200,
    null,
    Infinity,
  ]);
  expect([(await get('/.well-known/jwks.json')).status, logs]).toEqual([
    404,
    ['warn: These protections are off: replay.'],
  ]);
});

it('leaves a limit that is called false its name', async () => {
  const { limiter } = await startLimiter({
    redis: false,
    limits: { false: { perDay: 3 } },
    rateLimit: 'false',
  });
  expect((await limiter.peek('core')).limit).toBe(3);
});

it('reads a list of names with commas, and shows the other form if there is no RSA key', async () => {
  const { privateKey, publicKey } = rsa();
  const { result } = await startApp({ allowedServices: 'a, b,', privateKey, redis: false });
  const targets = { payments: { sealed: 'True', publicKey } };
  const from = (serviceName) =>
    result('/whoami', new TokenIssuer({ serviceName, targets }).issue('payments'));
  expect([await from('a'), await from('b'), await from('c')]).toEqual([200, 200, 'unauthorized_service']);
  for (const allowedServices of ['["a","b"]', 'a b', 'a;b'])
    await expect(startApp({ allowedServices, privateKey })).rejects.toThrow(/names with commas between them/);
  for (const allowedServices of ['core', ['core']])
    await expect(startApp({ allowedServices, redis: false })).rejects.toThrow('{ core: { publicKey } }');
});

it('is global, and cannot be told otherwise', async () => {
  const module = SecureSocketModule.forRootAsync({ isGlobal: true, useFactory: () => ({ redis: false }) });
  const { result } = await startApp({}, { module, controllers: [route(RateLimit({ perMinute: '0' }))] });
  expect(await result()).toBe('rate_limit_exceeded');
  await expect(startApp({ isGlobal: false })).rejects.toThrow(/isGlobal cannot be false/);
});

it("runs the docs' example on a .env file, which the error for an unset key points to", async () => {
  setEnv({});
  const { publicKey, privateKey } = ed25519();
  const early = {
    serviceName: 'payments',
    allowedServices: { core: { publicKey: process.env.CORE_PUBLIC_KEY } },
  };
  await expect(startApp(early)).rejects.toThrow(/forRootAsync with ConfigService/);

  const envFilePath = join(temporaryFolder(), '.env');
  const lines = [
    `CORE_PUBLIC_KEY="${pem(publicKey)}"`,
    'TOKEN_LIFETIME=2 min',
    'RATE_LIMIT=1_000',
    'DRY_RUN=false',
    'REDIS_URL=false',
  ];
  writeFileSync(envFilePath, lines.join('\r\n'));
  const module = runExample('docs/configuration.md', 'ConfigService').secureSocket;
  const { get } = await startApp({}, { module, imports: [ConfigModule.forRoot({ envFilePath })] });
  const clock = { now: () => Date.now() - 60_000 };
  const token = new TokenIssuer({ serviceName: 'core', privateKey, tokenLifetime: '2m', clock }).issue(
    'payments',
  );
  const { body, headers } = await get('/whoami', token);
  expect([body, headers.get('ratelimit-policy')]).toEqual([{ service: 'core' }, '"default";q=1000;w=60']);
});
