const { NestFactory } = require('@nestjs/core');
const { createPrivateKey, privateDecrypt } = require('node:crypto');
const { monitorEventLoopDelay } = require('node:perf_hooks');
const { setTimeout: sleep } = require('node:timers/promises');
const { SecureSocketModule, TokenVerifier } = require('..');
const { drive, serve } = require('./process');

const [name, url, json] = process.argv.slice(2);
const { privateKey } = JSON.parse(json);

async function contender() {
  if (name !== 'ours') {
    const key = createPrivateKey(privateKey);
    return [(token) => privateDecrypt(key, Buffer.from(token, 'base64')), 1];
  }
  const module = SecureSocketModule.forRoot({
    privateKey,
    allowedServices: ['core'],
    redis: url,
    rateLimit: { perMinute: 1e8 },
  });
  const verifier = (await NestFactory.createApplicationContext(module, { logger: ['error'] })).get(
    TokenVerifier,
  );
  return [(token) => verifier.verify(token), 64];
}

contender().then(([open, inFlight]) =>
  serve({}, async (tokens) => {
    // How late a 1 ms timer runs is how long another route would wait. The pauses let it start and finish.
    const delay = monitorEventLoopDelay({ resolution: 1 });
    delay.enable();
    await sleep(5);
    const result = await drive((i) => open(tokens[i]), { count: tokens.length, inFlight });
    await sleep(5);
    delay.disable();
    return { ...result, stallMs: delay.max / 1e6 };
  }),
);
