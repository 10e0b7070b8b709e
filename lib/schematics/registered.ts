import type { DirEntry, Tree } from '@angular-devkit/schematics';
import type { Project } from './project';
import { parse, staticCalls, type TypeScript } from './syntax';

const SOURCE = /(?<![.-](spec|test|d))\.[cm]?[jt]s$/;
const NOT_THE_APP = /^(\..*|node_modules|dist|tests?|__tests__)$/;

export interface Source {
  readonly path: string;
  readonly text: string;
}

function* sourcesIn(folder: DirEntry): Generator<Source> {
  for (const name of folder.subfiles) {
    const file = SOURCE.test(name) && folder.file(name);
    if (file) yield { path: file.path.slice(1), text: file.content.toString() };
  }
  for (const name of folder.subdirs) if (!NOT_THE_APP.test(name)) yield* sourcesIn(folder.dir(name));
}

function registers({ path, text }: Source, ts: TypeScript | undefined): boolean {
  if (!text.includes('SecureSocketModule')) return false;
  if (!ts) return /^[^/*\n]*SecureSocketModule\s*\.forRoot/m.test(text);
  return staticCalls(parse(text, path, ts), 'SecureSocketModule', /^forRoot(Async)?$/, ts).length > 0;
}

/** The file of the app, or of a library beside it, that registers the module. */
export function findRegistration(
  tree: Tree,
  project: Project,
  ts: TypeScript | undefined,
): Source | undefined {
  for (const root of [project.sourceRoot, ...project.libraries]) {
    for (const source of sourcesIn(tree.getDir(root))) if (registers(source, ts)) return source;
  }
  return undefined;
}
