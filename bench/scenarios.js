// A scenario's `prepare` does what is not timed and returns what is. Each of its comparisons is
// [title, ours, the peers of which each round's fastest counts, the target if there is one].
const { generateKeyPairSync, randomUUID } = require('node:crypto');
const { TokenIssuer } = require('..');
const { sendTokens } = require('./http-load');

const bothWays = (...names) => names.flatMap((name) => [name, `${name}, autopipelined`]);
const THROTTLER = bothWays('throttler-storage-redis');
const LIMITERS = [...bothWays('rate-limiter-flexible'), ...THROTTLER];

const pemPair = (type, options) =>
  generateKeyPairSync(type, {
    ...options,
    privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
    publicKeyEncoding: { type: 'spki', format: 'pem' },
  });
const [caller, receiver, signer] = ['x25519', 'x25519', 'ed25519'].map((type) => pemPair(type));
const sealer = pemPair('rsa', { modulusLength: 2048 });
const secret = randomUUID();

function tokens(count, privateKey, payments) {
  const issuer = new TokenIssuer({ serviceName: 'core', privateKey, targets: { payments } });
  return Array.from({ length: count }, () => issuer.issue('payments'));
}

function limiter(title, { count, inFlight = 64, oursTimes = 3, fill, ...settings }, comparisons) {
  const countOf = (name) => (name.startsWith('ours') ? count * oursTimes : count);
  return {
    title,
    file: 'limiter-contender.js',
    settings: { limit: 10_000, windowMs: 60_000, keys: 1000, ...settings },
    comparisons,
    countOf,
    async prepare(name, contender) {
      if (fill && name.startsWith('ours')) await contender.ask({ count: fill, inFlight });
      return () => contender.ask({ count: countOf(name), inFlight });
    },
  };
}

function http(title, settings, count, tokensFor, comparisons) {
  const prepare = (name, contender) => {
    const made = tokensFor(name, count);
    return () => sendTokens(contender.ready.port, made);
  };
  return { title, file: 'http-contender.js', settings, comparisons, countOf: () => count, prepare };
}

function pairwise(title, adapter, count, [overGlued, overBare] = []) {
  const tokensFor = (name) =>
    name.includes('HS256')
      ? tokens(count, undefined, { secret })
      : tokens(count, caller.privateKey, { publicKey: receiver.publicKey });
  return http(
    title,
    { adapter, privateKey: receiver.privateKey, publicKey: caller.publicKey, secret },
    count,
    tokensFor,
    [
      [
        `${title}, against the glued stack`,
        'ours',
        bothWays('fast-jwt HS256 + SET NX + throttler'),
        overGlued,
      ],
      [`${title}, against no guards`, 'ours', ['no guards'], overBare],
    ],
  );
}

function signed(title, adapter, count, target) {
  const peers = bothWays('fast-jwt EdDSA + SET NX + throttler', 'jose + SET NX + throttler');
  return http(
    title,
    { adapter, publicKey: signer.publicKey },
    count,
    () => tokens(count, signer.privateKey, {}),
    [[`${title}, against the glued stack`, 'ours', peers, target]],
  );
}

const SCENARIOS = [
  limiter('Limiter, 64 in flight', { count: 20_000 }, [
    ...['gcra', 'fixed-window', 'token-bucket'].map((algorithm) => [
      `Limiter, ${algorithm}`,
      `ours ${algorithm}`,
      LIMITERS,
      2.5,
    ]),
    ['Limiter, sliding-window', 'ours sliding-window', LIMITERS, 2],
  ]),
  // In a window of a second every key is hit in every slice, so its state is as large as it gets.
  limiter('Limiter, 1 s window', { count: 20_000, fill: 150_000, windowMs: 1000 }, [
    ['Limiter, sliding-window with all 60 slices in use', 'ours sliding-window', LIMITERS],
  ]),
  limiter('Limiter, one in flight', { count: 3000, oursTimes: 1, inFlight: 1 }, [
    ['Limiter, one call in flight, gcra', 'ours gcra', LIMITERS, 0.9],
    ['Limiter, one call in flight, sliding-window', 'ours sliding-window', LIMITERS, 0.9],
  ]),
  limiter('Flood on one refused key', { count: 20_000, oursTimes: 40, limit: 5, keys: 1, refused: true }, [
    ['Flood on one refused key', 'ours sliding-window', THROTTLER, 10],
  ]),
  pairwise('Fastify, pairwise token', 'fastify', 12_000, [1.5, 0.75]),
  signed('Fastify, Ed25519 token', 'fastify', 3000, 1.2),
  pairwise('Express, pairwise token', 'express', 3500),
  signed('Express, Ed25519 token', 'express', 1800),
  {
    title: 'Sealed tokens',
    file: 'sealed-contender.js',
    settings: { privateKey: sealer.privateKey },
    comparisons: [['Sealed tokens, 64 in flight', 'ours', ['bare loop of privateDecrypt'], 1]],
    countOf: () => 1500,
    prepare(_, contender) {
      const made = tokens(1500, undefined, { sealed: true, publicKey: sealer.publicKey });
      return () => contender.ask(made);
    },
  },
];

module.exports = { SCENARIOS };
