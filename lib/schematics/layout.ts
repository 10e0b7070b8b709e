// Edits of source text that keep to the file's own style.
import type * as TS from 'typescript';

export interface Style {
  readonly newline: string;
  readonly indent: string;
  readonly quote: string;
  readonly semicolon: string;
}

export type List = TS.ArrayLiteralExpression | TS.ObjectLiteralExpression;

export function styleOf(anImport: TS.ImportDeclaration): Style {
  const { text } = anImport.getSourceFile();
  return {
    newline: text.includes('\r\n') ? '\r\n' : '\n',
    indent: /^(\t| +)(?=\w)/m.exec(text)?.[0] ?? '  ',
    quote: anImport.moduleSpecifier.getText()[0]!,
    semicolon: anImport.getText().endsWith(';') ? ';' : '',
  };
}

/** Takes a line with single quotes, two spaces for each level, and its semicolon. */
export const restyle = (line: string, { indent, quote, semicolon }: Style): string =>
  line
    .replace(/^( {2})+/, (spaces) => indent.repeat(spaces.length / 2))
    .replaceAll("'", quote)
    .replace(/;$/, semicolon);

export const splice = (text: string, start: number, end: number, insert: string): string =>
  text.slice(0, start) + insert + text.slice(end);

const itemsOf = (list: List): TS.NodeArray<TS.Node> => ('elements' in list ? list.elements : list.properties);

function marginOf(list: List): string {
  const { text } = list.getSourceFile();
  return /^[ \t]*/.exec(text.slice(text.lastIndexOf('\n', list.getStart()) + 1))![0];
}

const below = (list: List, lines: readonly string[], { newline, indent }: Style): string =>
  lines.map((line) => newline + marginOf(list) + indent + line).join('');

/** Gives each item of a one-line list a line of its own, unless that could lose a comment. */
export function unfold(list: List, style: Style): string {
  const { text } = list.getSourceFile();
  const items = itemsOf(list);
  const between = items.reduce((rest, item) => rest.replace(item.getText(), ''), list.getText());
  if (list.getText().includes('\n') || between.includes('/')) return text;
  const lines = items.map((item) => `${item.getText()},`);
  return splice(
    text,
    list.getStart() + 1,
    list.end - 1,
    below(list, lines, style) + style.newline + marginOf(list),
  );
}

export function prepend(list: List, line: string, style: Style): string {
  const start = list.getStart() + 1;
  return splice(list.getSourceFile().text, start, start, below(list, [line], style));
}

export function append(list: List, lines: readonly string[], style: Style): string {
  const { text } = list.getSourceFile();
  const bracket = list.end - 1;
  const added = below(list, lines, style) + style.newline + marginOf(list);
  const longer = splice(text, text.slice(0, bracket).trimEnd().length, bracket, added);
  const items = itemsOf(list);
  const last = items.at(-1);
  return last && !items.hasTrailingComma ? splice(longer, last.end, last.end, ',') : longer;
}
