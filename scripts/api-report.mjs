// Lists all that a program can depend on: the exports with the types behind them, and the command's flags.
import { readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import ts from 'typescript';

export const REPORT_FILE = 'test/api-report.txt';

const printer = ts.createPrinter({ removeComments: true });

/** @type {(node: ts.Node) => boolean} */
const isPrivate = (node) =>
  Boolean(ts.getCombinedModifierFlags(node) & ts.ModifierFlags.Private) ||
  node.name?.getText() === '#private';

/** @type {() => { report: string, undocumented: string[] }} */
export function describeApi() {
  const entries = Object.entries(JSON.parse(readFileSync('package.json', 'utf8')).exports).filter(
    ([, { types }]) => types,
  );
  const files = entries.map(([, { types }]) => resolve(types));
  const program = ts.createProgram(files, { module: ts.ModuleKind.Node20, types: ['node'] });
  const checker = program.getTypeChecker();
  const original = (symbol) =>
    symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
  const exported = files.map((file) =>
    checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file))),
  );

  const declarations = new Set(exported.flat().flatMap((symbol) => original(symbol).declarations));
  const undocumented = [...declarations].flatMap(undocumentedIn);
  const follow = (node) => {
    if (isPrivate(node)) return;
    const symbol = ts.isIdentifier(node) && checker.getSymbolAtLocation(node);
    for (const found of (symbol && original(symbol).declarations) || []) {
      const isOurs = found.getSourceFile().fileName.startsWith(resolve('dist'));
      if (isOurs && (ts.isSourceFile(found.parent) || ts.isVariableDeclaration(found)))
        declarations.add(found);
    }
    ts.forEachChild(node, follow);
  };
  for (const declaration of declarations) follow(declaration);

  const sections = [
    ...entries.map(([path], at) =>
      section(`nestjs-gdpr${path.slice(1)}`, exported[at].map(({ name }) => name).sort()),
    ),
    section('Declarations', [...declarations].sort(byName).map(textOf)),
    section('Command', usageOf(createRequire(import.meta.url)('../dist/cli/program.js').programOf(() => {}))),
  ];
  return { report: sections.join('\n'), undocumented };
}

/** @type {(title: string, lines: string[]) => string} */
const section = (title, lines) => `## ${title}\n${lines.join('\n')}\n`;

/** @type {(a: ts.NamedDeclaration, b: ts.NamedDeclaration) => number} */
const byName = (a, b) => Number(a.name.text > b.name.text) - Number(a.name.text < b.name.text);

/** @type {(declaration: ts.Declaration) => string} */
function textOf(declaration) {
  return printer
    .printNode(ts.EmitHint.Unspecified, declaration, declaration.getSourceFile())
    .replace(/^(export )?(declare )?/, '')
    .replace(/^ +(#private|private ).*\n/gm, '');
}

/** An export, and each method of an exported class, needs a doc comment. @type {(node: ts.Declaration) => string[]} */
function undocumentedIn(node) {
  const methods = ts.isClassDeclaration(node) ? node.members.filter(ts.isMethodDeclaration) : [];
  return [node, ...methods.filter((method) => !isPrivate(method))]
    .filter((part) => ts.getJSDocCommentsAndTags(part).length === 0)
    .map((part) => (part === node ? node.name.text : `${node.name.text}.${part.name.getText()}`));
}

/** @type {(command: import('commander').Command, before?: string) => string[]} */
function usageOf(command, before = '') {
  const name = before + command.name();
  const parts = [
    ...command.registeredArguments.map((argument) =>
      argument.required ? `<${argument.name()}>` : `[${argument.name()}]`,
    ),
    ...command.options.map(({ flags }) => `[${flags}]`),
  ];
  return [...linesFor(name, parts), ...command.commands.flatMap((child) => usageOf(child, `${name} `))];
}

/**
 * A reported line stays as long as it is true, and new flags go on a line after it. So a changed line always means a break.
 * @type {(name: string, parts: string[]) => string[]}
 */
function linesFor(name, parts) {
  // An argument that was required may become optional.
  const presentFormOf = (part) => parts.find((now) => now === part || now === `[${part.slice(1, -1)}]`);
  const stillTrue = readFileSync(REPORT_FILE, 'utf8')
    .split('\n')
    .filter((line) => line.split(/ [[<]/)[0] === name)
    .map((line) => line.match(/\[[^\]]*\]|<[^>]*>/g) ?? [])
    .filter((reported) => reported.every(presentFormOf));
  const added = parts.filter((part) => !stillTrue.flat().includes(part));
  const lines = added.length > 0 || stillTrue.length === 0 ? [...stillTrue, added] : stillTrue;
  return lines.map((line) => [name, ...line].join(' '));
}

if (process.argv.includes('--write')) writeFileSync(REPORT_FILE, describeApi().report);
