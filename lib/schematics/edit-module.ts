import type * as TS from 'typescript';
import { append, prepend, restyle, splice, type Style, styleOf, unfold } from './layout';
import type { RootModule } from './root-module';
import type { Service } from './service';
import { importLine, IMPORTS, registrationLines } from './snippet';
import { descendants, importsOf, parse, type TypeScript } from './syntax';

/** The new text of a file, or the end of a sentence that starts with its path. */
export type Edit = { readonly text: string } | { readonly obstacle: string };

/** The object in the class's `@Module()`. */
function metadataOf(
  file: TS.SourceFile,
  name: string,
  ts: TypeScript,
): TS.ObjectLiteralExpression | undefined {
  const exported =
    name === 'default' ? file.statements.find(ts.isExportAssignment)?.expression.getText() : name;
  const root = file.statements
    .filter(ts.isClassDeclaration)
    .find((node) =>
      exported ? node.name?.text === exported : ts.getCombinedModifierFlags(node) & ts.ModifierFlags.Default,
    );
  const imports = importsOf(file, ts);
  const [metadata] =
    (root && ts.getDecorators(root))
      ?.map(({ expression }) => expression)
      .filter(ts.isCallExpression)
      .find(({ expression }) => imports.get(expression.getText())?.name === 'Module')?.arguments ?? [];
  return metadata && ts.isObjectLiteralExpression(metadata) ? metadata : undefined;
}

/** `absent` only if nothing in the object could supply `imports`. */
function importsArray(
  { properties }: TS.ObjectLiteralExpression,
  ts: TypeScript,
): TS.ArrayLiteralExpression | 'absent' | 'computed' {
  const last = properties.findLast(
    ({ name }) => !name || ts.isComputedPropertyName(name) || name.text === 'imports',
  );
  if (!last) return 'absent';
  return ts.isPropertyAssignment(last) &&
    !ts.isComputedPropertyName(last.name) &&
    ts.isArrayLiteralExpression(last.initializer)
    ? last.initializer
    : 'computed';
}

function namesToImport(file: TS.SourceFile, ts: TypeScript): string[] {
  const imports = importsOf(file, ts);
  return Object.entries(IMPORTS).flatMap(([name, modules]) => {
    const present = imports.get(name);
    return present?.name === name && modules.includes(present.from) ? [] : name;
  });
}

/** They go after the last import of a package, ahead of the app's own files. */
function withImports(file: TS.SourceFile, names: string[], style: Style, ts: TypeScript): string {
  const imports = file.statements.filter(ts.isImportDeclaration);
  const last = imports.findLast((node) => node.moduleSpecifier.getText()[1] !== '.') ?? imports[0]!;
  const end = ts.getTrailingCommentRanges(file.text, last.end)?.at(-1)?.end ?? last.end;
  return splice(
    file.text,
    end,
    end,
    names.map((name) => style.newline + restyle(importLine(name), style)).join(''),
  );
}

function hasSyntaxErrors(text: string, fileName: string, ts: TypeScript): boolean {
  return Boolean(
    ts.transpileModule(text, { fileName, reportDiagnostics: true }).diagnostics?.some(({ file }) => file),
  );
}

/** The module goes last, so that a `ConfigModule.forRoot()` before it has loaded `.env`. */
export function withRegistration(text: string, root: RootModule, service: Service, ts: TypeScript): Edit {
  if (hasSyntaxErrors(text, root.path, ts)) return { obstacle: 'has a syntax error' };
  const file = parse(text, root.path, ts);
  const metadata = metadataOf(file, root.name, ts);
  if (!metadata) return { obstacle: `has no @Module({ ... }) on ${root.name}` };
  const imports = importsArray(metadata, ts);
  if (imports === 'computed') return { obstacle: 'does not give its imports as a plain array' };
  const names = namesToImport(file, ts);
  const clash = descendants(file).find((node) => ts.isIdentifier(node) && names.includes(node.text));
  if (clash) return { obstacle: `has another use for the name ${clash.getText()}` };

  const style = styleOf(file.statements.find(ts.isImportDeclaration)!);
  const lines = registrationLines(service).map((line) => restyle(line, style));
  const object = (now: TS.SourceFile): TS.ObjectLiteralExpression => metadataOf(now, root.name, ts)!;
  const array = (now: TS.SourceFile): TS.ArrayLiteralExpression =>
    importsArray(object(now), ts) as TS.ArrayLiteralExpression;
  const steps: ((now: TS.SourceFile) => string)[] = [
    (now) => unfold(object(now), style),
    (now) => (imports === 'absent' ? prepend(object(now), 'imports: [],', style) : now.text),
    (now) => unfold(array(now), style),
    (now) => append(array(now), lines, style),
    (now) => withImports(now, names, style, ts),
  ];
  const edited = steps.reduce((before, step) => step(parse(before, root.path, ts)), text);
  return hasSyntaxErrors(edited, root.path, ts)
    ? { obstacle: 'is laid out in an unusual way' }
    : { text: edited };
}
