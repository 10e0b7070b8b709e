// npm run test:matrix -- [Jest's arguments]: the Jest suite on the Node versions and servers that CI does not use.
const { execFileSync, spawnSync } = require('node:child_process');
const path = require('node:path');
const { program } = require('./programs');

const RUNS = [
  { node: 'nodejs=22', server: 'valkey-server=9' },
  { node: 'nodejs=24', server: 'redis-server=8' },
  { node: 'nodejs=22', server: 'redis-server=6.2' },
];

function versionOf(file) {
  const output = execFileSync(file, ['--version'], { encoding: 'utf8' });
  return output.replace(/server v=| sha=.*/g, '').trim();
}

function run(specs) {
  let name = `${specs.node}, ${specs.server}`;
  try {
    const node = program(specs.node, 'node');
    const server = program(specs.server);
    name = `Node ${versionOf(node)}, ${versionOf(server)}`;
    console.log(`\n${name}\n`);
    const { status } = spawnSync(node, [require.resolve('jest/bin/jest'), ...process.argv.slice(2)], {
      cwd: path.join(__dirname, '../..'),
      env: {
        ...process.env,
        // For the tests that start `node` by name.
        PATH: `${path.dirname(node)}${path.delimiter}${process.env.PATH}`,
        TEST_REDIS_SERVER: server,
      },
      stdio: 'inherit',
    });
    return { name, outcome: status === 0 ? 'passed' : 'failed' };
  } catch (error) {
    return { name, outcome: `could not start: ${error.message.trim()}` };
  }
}

const results = RUNS.map(run);
console.log(`\n${results.map(({ name, outcome }) => `${name}: ${outcome}`).join('\n')}`);
process.exitCode = results.every(({ outcome }) => outcome === 'passed') ? 0 : 1;
