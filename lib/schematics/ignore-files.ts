import type { Tree } from '@angular-devkit/schematics';
import { KEY_FOLDER } from './service';

const ENTRY = `/${KEY_FOLDER}/`;

/** Latin-1 gives back every byte as it was, whatever the file's encoding. */
function extend(tree: Tree, path: string): void {
  const text = tree.read(path)!.toString('latin1');
  if (text.split('\n').some((line) => line.trimEnd().replace(/^\/|\/$/g, '') === KEY_FOLDER)) return;
  const newline = text.includes('\r\n') ? '\r\n' : '\n';
  const gap = text === '' ? [] : text.endsWith('\n') ? [''] : ['', ''];
  const added = [...gap, '# Keys of nestjs-secure-socket', ENTRY, ''].join(newline);
  tree.overwrite(path, Buffer.from(text + added, 'latin1'));
}

/** Keeps the keys out of commits, and out of the images and packages of an app that has rules for those. */
export function ignoreKeys(tree: Tree): void {
  if (!tree.exists('.gitignore')) tree.create('.gitignore', '');
  for (const path of ['.gitignore', '.dockerignore', '.npmignore']) if (tree.exists(path)) extend(tree, path);
}
