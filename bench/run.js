// npm run bench -- [--only PATTERN] [--rounds N] [--write]. With PROFILE=1 each contender leaves a CPU profile.
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');
const { parseArgs } = require('node:util');
const { RedisServer } = require('../test/support/redis-server');
const { bytesPerKey, costByKeyCount, cpuOf } = require('./footprint');
const { launch } = require('./process');
const { chart, sizing, tables } = require('./report');
const { SCENARIOS } = require('./scenarios');

const { values: flags } = parseArgs({
  options: {
    only: { type: 'string' },
    rounds: { type: 'string', default: '21' },
    write: { type: 'boolean' },
  },
});
const rounds = Number(flags.rounds);
const WARM_UP_ROUNDS = 3;

async function measure(scenario, redis) {
  const names = [
    ...new Set([
      ...scenario.comparisons.map(([, ours]) => ours),
      ...scenario.comparisons.flatMap(([, , peers]) => peers),
    ]),
  ];
  await redis.call('FLUSHALL');
  const contenders = await Promise.all(
    names.map((name) => launch(scenario.file, [name, redis.url, JSON.stringify(scenario.settings)])),
  );
  const samples = Object.fromEntries(names.map((name) => [name, []]));
  for (let round = 0; round < WARM_UP_ROUNDS + rounds; round++) {
    // Each round starts with another contender, so that none always follows the same one.
    for (const i of names.map((_, turn) => (turn + round) % names.length)) {
      const run = await scenario.prepare(names[i], contenders[i]);
      const before = await cpuOf(redis);
      const sample = await run();
      const redisUs = ((await cpuOf(redis)) - before) / scenario.countOf(names[i]);
      if (round >= WARM_UP_ROUNDS) samples[names[i]].push({ ...sample, redisUs });
    }
  }
  for (const contender of contenders) contender.close();
  return { scenario, samples };
}

async function describeMachine(redis) {
  const version = (name) =>
    `${name} ${
      JSON.parse(
        fs.readFileSync(
          require.resolve
            .paths(name)
            .map((root) => path.join(root, name, 'package.json'))
            .find(fs.existsSync),
        ),
      ).version
    }`;
  const peers = [
    '@nestjs/core',
    'ioredis',
    'rate-limiter-flexible',
    '@nestjs/throttler',
    '@nest-lab/throttler-storage-redis',
    'fast-jwt',
    'jose',
  ];
  const [, redisVersion] = /redis_version:(\S+)/.exec(await redis.call('INFO', 'server'));
  return `${rounds} rounds on ${os.availableParallelism()} cores of ${os.cpus()[0].model.trim()}, Node ${process.versions.node}, Redis ${redisVersion}, ${peers.map(version).join(', ')}.`;
}

function writeDocs(text, report) {
  const page = path.join(__dirname, '../docs/performance.md');
  const between = (mark) => new RegExp(`(?<=<!-- ${mark} -->\\n)[^]*(?=<!-- /${mark} -->)`);
  fs.writeFileSync(
    page,
    fs
      .readFileSync(page, 'utf8')
      .replace(between('figures'), `\n${text}\n\n`)
      .replace(between('sizing'), `\n${sizing(report)}\n\n`),
  );
  fs.writeFileSync(path.join(__dirname, '../docs/performance.svg'), chart(report));
}

async function main() {
  if (flags.only && flags.write) throw new Error('--write needs a whole run.');
  const redis = await RedisServer.start();
  try {
    const report = { results: [] };
    for (const scenario of SCENARIOS.filter(({ title }) => new RegExp(flags.only ?? '', 'i').test(title))) {
      console.error(`${scenario.title}...`);
      report.results.push(await measure(scenario, redis));
    }
    if (!flags.only || flags.only === 'keys')
      Object.assign(report, { bytes: await bytesPerKey(redis), costs: await costByKeyCount(redis) });
    const text = `${await describeMachine(redis)}\n\n${tables(report)}`;
    console.log(text);
    if (flags.write) writeDocs(text, report);
  } finally {
    await redis.close();
  }
}

void main();
