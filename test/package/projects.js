// Projects outside the checkout that have the package installed, and the programs that are run in them.
const assert = require('node:assert');
const { execFile } = require('node:child_process');
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');
const { pathToFileURL } = require('node:url');

const ROOT = path.join(__dirname, '../..');
const NAME = 'nestjs-secure-socket';
const work = fs.mkdtempSync(path.join(os.tmpdir(), 'secure-socket-package-'));

/** Runs a command line, with no shell, and resolves to its output. */
function run(cwd, line, { mayFail = false } = {}) {
  const [command, ...args] = Array.isArray(line) ? line : line.split(' ');
  return new Promise((resolve, reject) =>
    execFile(command, args, { cwd, timeout: 400_000 }, (error, stdout, stderr) =>
      error && !mayFail
        ? reject(new Error(`${[command, ...args].join(' ')} failed in ${cwd}:\n${stdout}${stderr}`))
        : resolve(stdout),
    ).stdin.end(),
  );
}

const npx = (cwd, args, options) => run(cwd, ['npx', '--no', '--', ...args], options);
const install = (folder, packages) =>
  run(folder, ['npm', 'install', '--no-audit', '--no-fund', '--prefer-offline', ...packages]);
const nest = (major, ...names) => names.map((name) => `@nestjs/${name}@${major}`);

async function consumer(name, source, major, ioredis, extra = []) {
  const folder = path.join(work, name);
  fs.mkdirSync(folder);
  fs.writeFileSync(path.join(folder, 'package.json'), '{ "private": true }');
  const basics = ['reflect-metadata', 'rxjs', 'typescript@5.9', '@types/node@20', `ioredis@${ioredis}`];
  await install(folder, [source, ...nest(major, 'common', 'core', 'platform-express'), ...basics, ...extra]);
  const optional = ['@nestjs/websockets', '@nestjs/microservices', '@nestjs/swagger', '@opentelemetry/api'];
  for (const absent of [...optional, `${NAME}/node_modules/ioredis`]) {
    assert(!fs.existsSync(path.join(folder, 'node_modules', absent)), `${absent} should not be installed`);
  }
  assert.match(
    await run(folder, 'npx --no secure-socket limit --rate 1 --requests 2'),
    /allowed.*\n.*refused/,
  );
  return folder;
}

/** Compiles files of this folder, by default with skipLibCheck off, and resolves to the paths of their output. */
async function compile(folder, type, files, { module = 'nodenext', skipLibCheck = false } = {}) {
  const project = fs.mkdtempSync(path.join(folder, `${type}-`));
  for (const file of files) fs.copyFileSync(path.join(__dirname, file), path.join(project, file));
  const flags = {
    strict: true,
    skipLibCheck,
    esModuleInterop: true,
    experimentalDecorators: true,
    emitDecoratorMetadata: true,
  };
  const compilerOptions = { module, target: 'es2022', types: ['node'], outDir: 'dist', ...flags };
  fs.writeFileSync(path.join(project, 'tsconfig.json'), JSON.stringify({ compilerOptions }));
  fs.writeFileSync(path.join(project, 'package.json'), JSON.stringify({ type }));
  const errors =
    (await npx(folder, ['tsc', '-p', project], { mayFail: true })).match(/^.*error TS.*/gm) ?? [];
  // Other packages' declarations are not ours to fix.
  assert.deepStrictEqual(
    errors.filter((line) => !line.startsWith('node_modules/') || line.startsWith(`node_modules/${NAME}/`)),
    [],
  );
  return files.map((file) => path.join(project, 'dist', file.replace('.ts', '.js')));
}

/** A repository of the files as they are now, committed or not. */
async function gitUrl() {
  const repository = path.join(work, 'repository');
  for (const file of (await run(ROOT, 'git ls-files -z --cached --others --exclude-standard')).split('\0')) {
    if (file && fs.existsSync(path.join(ROOT, file)))
      fs.cpSync(path.join(ROOT, file), path.join(repository, file));
  }
  for (const line of [
    'init',
    'add .',
    '-c user.name=test -c user.email=test@example.com commit --no-gpg-sign -m test',
  ])
    await run(repository, `git ${line}`);
  return `git+${pathToFileURL(repository)}`;
}

module.exports = { compile, consumer, gitUrl, install, nest, npx, ROOT, run, work };
