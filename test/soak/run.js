// npm run soak -- [--minutes 10] [--seed 1]: three app processes under load, while Redis fails at random.
const { fork } = require('node:child_process');
const { createHash, randomUUID } = require('node:crypto');
const { once } = require('node:events');
const http = require('node:http');
const path = require('node:path');
const { setTimeout: sleep } = require('node:timers/promises');
const { parseArgs } = require('node:util');
const { TokenIssuer } = require('nestjs-secure-socket');
const { freePort, RedisServer } = require('../support/redis-server');
const { TcpProxy } = require('../support/tcp-proxy');

const { values: flags } = parseArgs({
  options: { minutes: { type: 'string', default: '10' }, seed: { type: 'string', default: '1' } },
});
const LIMIT = 50;
const WINDOW_MS = 1000;

let draws = 0;
/** The faults follow from the seed. */
const random = () =>
  createHash('sha256').update(`${flags.seed} ${draws++}`).digest().readUInt32BE() / 2 ** 32;
const anyOf = (items, chance = Math.random()) => items[Math.floor(chance * items.length)];

/** Each is `[begin, end]`. */
function faultsOf(redis, proxy) {
  const nothing = () => {};
  return {
    kill: [() => redis.kill(), () => redis.start()],
    flush: [() => redis.call('FLUSHALL'), nothing],
    freeze: [() => redis.freeze(), () => redis.thaw()],
    'script flush': [() => redis.call('SCRIPT', 'FLUSH'), nothing],
    'out of memory': [
      () => redis.call('CONFIG', 'SET', 'maxmemory', 1),
      () => redis.call('CONFIG', 'SET', 'maxmemory', 0),
    ],
    demotion: [
      async () => redis.call('REPLICAOF', '127.0.0.1', await freePort()),
      () => redis.call('REPLICAOF', 'NO', 'ONE'),
    ],
    cut: [() => proxy.cutAll(), nothing],
    silence: [
      () => (proxy.tamper = (_direction, _chunk, link) => void (link.silent = true)),
      () => (proxy.tamper = undefined),
    ],
  };
}

/** Admissions that are the last of more than LIMIT which certainly fell in one window, with no data lost in it. */
function countOverLimit(admissions, losses) {
  admissions.sort((a, b) => a.answeredAt - b.answeredAt);
  return admissions.filter(({ answeredAt }, i) => {
    const from = answeredAt - WINDOW_MS + 2;
    const inWindow = admissions
      .slice(Math.max(0, i - 2 * LIMIT), i + 1)
      .filter(({ sentAt }) => sentAt >= from);
    return inWindow.length > LIMIT && !losses.some(([begin, end]) => begin <= answeredAt && end >= from);
  }).length;
}

async function soak(redis, proxy, apps, secret) {
  const answers = () => Promise.all(apps.map(async (app) => (await once(app, 'message'))[0]));
  const urls = await answers();
  const heaps = () => (apps.forEach((app) => app.send('heap')), answers());
  const issuer = new TokenIssuer({ serviceName: 'core', targets: { soak: { secret } } });
  const agent = new http.Agent({ keepAlive: true });
  const endAt = performance.now() + Number(flags.minutes) * 60_000;
  const [statuses, injected, admissions, losses, recent] = [{}, {}, [], [], []];
  let [acceptedTwice, longestMs, issued] = [0, 0, 0];

  async function get(route, headers) {
    const sentAt = performance.now();
    const [response] = await once(http.get(`${anyOf(urls)}/${route}`, { agent, headers }), 'response');
    await once(response.resume(), 'end');
    longestMs = Math.max(longestMs, performance.now() - sentAt);
    statuses[`${route} ${response.statusCode}`] = (statuses[`${route} ${response.statusCode}`] ?? 0) + 1;
    return response.statusCode === 200 && { sentAt, answeredAt: performance.now() };
  }
  async function present(token) {
    if ((await get('token', { 'secure-token': token.text })) && ++token.accepted > 1) acceptedTwice++;
  }
  async function caller() {
    while (performance.now() < endAt) {
      const token = (recent[issued++ % 3000] = { text: issuer.issue('soak'), accepted: 0 });
      // A race between two copies, a replay from the last seconds, and a request against the limit.
      const [admission] = await Promise.all([
        get('limited'),
        present(token),
        present(token),
        present(anyOf(recent)),
      ]);
      if (admission) admissions.push(admission);
      await sleep(20);
    }
  }
  async function saboteur() {
    const faults = Object.entries(faultsOf(redis, proxy));
    for (await sleep(3000); performance.now() < endAt - 15_000; await sleep(4000 + random() * 4000)) {
      const [name, [begin, end]] = anyOf(faults, random());
      injected[name] = (injected[name] ?? 0) + 1;
      const beganAt = performance.now();
      await begin();
      if (name === 'kill' || name === 'flush') losses.push([beganAt, performance.now()]);
      await sleep(random() * 3000);
      await end();
    }
  }

  const warm = sleep((endAt - performance.now()) / 10).then(heaps);
  await Promise.all([saboteur(), ...Array.from({ length: 16 }, caller)]);
  const [before, after] = [await warm, await heaps()];
  const recovered = Boolean(await get('token', { 'secure-token': issuer.issue('soak') }));
  agent.destroy();

  const overLimit = countOverLimit(admissions, losses);
  console.log('Faults:', injected, '\nAnswers:', statuses);
  console.log(`Requests sent: ${Object.values(statuses).reduce((sum, count) => sum + count)}`);
  console.log(`Tokens accepted twice: ${acceptedTwice}`);
  console.log(`Admissions over the limit, but for windows in which Redis lost its data: ${overLimit}`);
  console.log(`Longest request: ${Math.round(longestMs)} ms. Recovered at the end: ${recovered}`);
  console.log(
    `Heap growth after warm-up, MB: ${after.map((mb, i) => (mb - before[i]).toFixed(1)).join(', ')}`,
  );
  const unexpected = Object.keys(statuses).filter(
    (key) => !/^token (200|401|503)$|^limited (200|429|503)$/.test(key),
  );
  return acceptedTwice === 0 && overLimit === 0 && recovered && unexpected.length === 0;
}

async function main() {
  const redis = await RedisServer.start();
  const proxy = await TcpProxy.start(redis.port);
  const secret = randomUUID();
  const env = {
    SOAK: JSON.stringify({ redis: proxy.url, secret, limit: { limit: LIMIT, window: `${WINDOW_MS}ms` } }),
  };
  const apps = [1, 2, 3].map(() =>
    fork(path.join(__dirname, 'app.js'), { env, execArgv: ['--expose-gc', '--max-old-space-size=128'] }),
  );
  try {
    process.exitCode = (await soak(redis, proxy, apps, secret)) ? 0 : 1;
  } finally {
    for (const app of apps) app.kill();
    await Promise.all([proxy.close(), redis.close()]);
  }
}

void main();
