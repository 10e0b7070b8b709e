// Installs the dependencies of a folder (this package by default) if they are missing.
import { execSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';

const folder = join(import.meta.dirname, '..', process.argv[2] ?? '');
if (!existsSync(join(folder, 'node_modules', '.package-lock.json'))) {
  console.log('Installing dependencies...');
  execSync('npm ci --include=dev --ignore-scripts --loglevel=error', { cwd: folder, stdio: 'inherit' });
}
