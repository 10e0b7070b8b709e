const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');

const CACHE = path.join(__dirname, '../../node_modules/.cache/redis');
const PACKAGES = ['redis-server', 'redis-tools', 'libjemalloc2', 'liblzf1', 'libatomic1'];

function onPath(name) {
  const folders = (process.env.PATH ?? '').split(path.delimiter);
  return folders.map((folder) => path.join(folder, name)).find((file) => fs.existsSync(file));
}

/** Downloads Debian's or Ubuntu's packages and unpacks them, all inside the cache folder and without root. */
function unpack(root) {
  const work = path.join(CACHE, 'download');
  fs.rmSync(work, { recursive: true, force: true });
  for (const folder of ['lists/partial', 'cache']) fs.mkdirSync(path.join(work, folder), { recursive: true });
  const run = (command, ...args) => execFileSync(command, args, { cwd: work, stdio: 'pipe' });
  const apt = ['-o', `Dir::State::lists=${work}/lists`, '-o', `Dir::Cache=${work}/cache`];
  run('apt-get', ...apt, 'update');
  run('apt-get', ...apt, 'download', ...PACKAGES);
  for (const deb of fs.readdirSync(work).filter((name) => name.endsWith('.deb')))
    run('dpkg', '-x', deb, 'root');
  fs.renameSync(path.join(work, 'root'), root);
  fs.rmSync(work, { recursive: true });
}

/** A Redis server program, and the environment that it needs. */
function redisBinary() {
  const installed = onPath('redis-server') ?? onPath('valkey-server');
  if (installed) return { file: installed, env: {} };

  const root = path.join(CACHE, 'root');
  if (!fs.existsSync(root)) {
    const advice =
      'The tests need redis-server or valkey-server on PATH: install one (macOS: brew install redis).';
    if (!onPath('apt-get') || !onPath('dpkg')) throw new Error(advice);
    console.log('\nNo redis-server on PATH. Unpacking one into node_modules/.cache/redis...');
    try {
      unpack(root);
    } catch (error) {
      throw new Error(`${advice} Downloading one failed: ${error.message.trim().split('\n').pop()}`, {
        cause: error,
      });
    }
  }
  const libraries = fs
    .readdirSync(path.join(root, 'usr/lib'))
    .map((name) => path.join(root, 'usr/lib', name));
  return { file: path.join(root, 'usr/bin/redis-server'), env: { LD_LIBRARY_PATH: libraries.join(':') } };
}

module.exports = { redisBinary };
