// The programs that the matrix runs on, each installed once from conda-forge. Delete the cache folder to get newer ones.
const { spawnSync } = require('node:child_process');
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');

// Not under node_modules, which `npm ci` empties.
const CACHE = path.join(
  process.env.XDG_CACHE_HOME || path.join(os.homedir(), '.cache'),
  'nestjs-secure-socket',
);

/** The path of `command`, from the latest package that `spec` allows, such as `nodejs=22`. */
function program(spec, command = spec.split('=')[0]) {
  const folder = path.join(CACHE, spec.replace('=', '-'));
  const file = path.join(folder, 'bin', command);
  if (fs.existsSync(file)) return file;

  console.log(`Installing ${spec} into ${folder}...`);
  // micromamba refuses a folder that holds anything else, such as an install that was cut short.
  fs.rmSync(folder, { recursive: true, force: true });
  const channel = ['--override-channels', '--channel', 'conda-forge'];
  const create = ['create', '--yes', '--quiet', '--prefix', folder, ...channel, spec];
  const { error, status } = spawnSync('micromamba', create, { stdio: 'inherit' });
  if (error) throw new Error(`Installing ${spec} needs micromamba on PATH (${error.message}).`);
  if (status !== 0) throw new Error(`micromamba could not install ${spec}.`);
  return file;
}

module.exports = { program };
