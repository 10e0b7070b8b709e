const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');

/** Downloads Debian's or Ubuntu's packages and unpacks them into `root`, working beside it and without root. */
function unpack(root, packages) {
  const work = `${root}.download`;
  fs.rmSync(work, { recursive: true, force: true });
  for (const folder of ['lists/partial', 'cache']) fs.mkdirSync(path.join(work, folder), { recursive: true });
  const run = (command, ...args) => execFileSync(command, args, { cwd: work, stdio: 'pipe' });
  const apt = ['-o', `Dir::State::lists=${work}/lists`, '-o', `Dir::Cache=${work}/cache`];
  run('apt-get', ...apt, 'update');
  run('apt-get', ...apt, 'download', ...packages);
  for (const deb of fs.readdirSync(work).filter((name) => name.endsWith('.deb')))
    run('dpkg', '-x', deb, 'root');
  fs.renameSync(path.join(work, 'root'), root);
  fs.rmSync(work, { recursive: true });
}

/** The LD_LIBRARY_PATH for the programs unpacked into `root`. */
function libraryPath(root) {
  const folder = path.join(root, 'usr/lib');
  return fs
    .readdirSync(folder)
    .map((name) => path.join(folder, name))
    .join(':');
}

module.exports = { libraryPath, unpack };
