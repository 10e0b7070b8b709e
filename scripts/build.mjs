// Builds dist/cjs and dist/esm. The Lua becomes a string first, so that bundlers need no file at run time.
import { execSync } from 'node:child_process';
import { chmodSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

process.chdir(join(import.meta.dirname, '..'));

// One script, in this order: each file uses the locals of those before it.
const LUA_FILES = ['request', 'log', 'steps', 'drip', 'redis-rate', 'states', 'epoch', 'decide', 'main'];
const lua = LUA_FILES.map((name) => readFileSync(`lib/stores/redis/lua/${name}.lua`, 'utf8')).join('\n');
writeFileSync(
  'lib/stores/redis/script.generated.ts',
  `export const SCRIPT: string = ${JSON.stringify(lua)};\n`,
);

rmSync('dist', { recursive: true, force: true });
execSync('nest build && tsc -p tsconfig.esm.json', { stdio: 'inherit' });
chmodSync('dist/cjs/cli/main.js', 0o755);

// Node's ESM loader wants the file extensions that the source leaves out.
writeFileSync('dist/esm/package.json', '{ "type": "module" }\n');
for (const name of readdirSync('dist/esm', { recursive: true })) {
  if (!/\.(js|ts)$/.test(name)) continue;
  const file = join('dist/esm', name);
  writeFileSync(
    file,
    readFileSync(file, 'utf8').replace(/(from |import\()(['"])(\.[^'"]+)\2/g, '$1$2$3.js$2'),
  );
}
