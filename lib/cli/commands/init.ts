import { existsSync, readFileSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { dirname, join, relative } from 'node:path';
import { invalidOption } from '../../core/spi';
import { defaultConfigFile } from '../config';
import { isEsModule, sourceRoot } from '../project';
import type { Terminal } from '../terminal';

export interface InitFlags {
  module?: string;
  config?: string;
}

export async function init(terminal: Terminal, flags: InitFlags): Promise<boolean> {
  const moduleFile = flags.module ?? join(sourceRoot(), 'app.module.ts');
  const isFound = existsSync(moduleFile);
  if (!isFound && flags.module !== undefined)
    throw invalidOption(`There is no ${moduleFile} here. Check --module.`);
  const file = flags.config ?? defaultConfigFile() ?? placeFor(moduleFile);
  if (existsSync(file)) throw invalidOption(`${relative('.', file)} exists already, and was left as it is.`);
  const className = isFound ? moduleClassIn(moduleFile) : 'AppModule';
  await writeFile(file, configSource(file, moduleFile, className), { flag: 'wx' });
  if (!isFound) terminal.note(`Warning: there is no ${moduleFile}. Make the file import your root module.`);
  terminal.result({ file }, `Wrote ${file}. Next, run "nestjs-gdpr doctor".`);
  return true;
}

/** A TypeScript file outside the sources would move all that Nest's build writes one folder down. */
function placeFor(moduleFile: string): string {
  if (!moduleFile.endsWith('ts')) return 'gdpr.config.js';
  const isBuiltByNest = ['nest-cli.json', 'tsconfig.build.json'].some((name) => existsSync(name));
  return join(isBuiltByNest && existsSync(sourceRoot()) ? sourceRoot() : '.', 'gdpr.config.ts');
}

function moduleClassIn(file: string): string {
  const exported = /\bexport\s+class\s+(\w+)|\bexports\.(\w+)\s*=/g;
  const text = readFileSync(file, 'utf8').replace(/^\s*(\/\/|\*).*/gm, '');
  const names = [...text.matchAll(exported)].map((match) => match[1] ?? match[2]);
  const name = names.includes('AppModule')
    ? 'AppModule'
    : names.findLast((candidate) => candidate.endsWith('Module'));
  if (name) return name;
  throw invalidOption(
    `${file} exports no class whose name ends in Module. Name the root module's file with --module.`,
  );
}

function configSource(file: string, moduleFile: string, className: string): string {
  const compiled = relative(dirname(file), moduleFile)
    .replaceAll('\\', '/')
    .replace(/\.([cm]?)ts$/, '.$1js');
  const path =
    (compiled.startsWith('../') ? '' : './') + (isEsModule(file) ? compiled : compiled.replace(/\.js$/, ''));
  const from = `'${path.replaceAll("'", "\\'")}'`;
  const comment =
    '// The command takes the options of GdprModule and the data sources from here. It starts nothing else.';
  const config = `{ module: ${className} }`;
  const imported = `import { ${className} } from ${from};`;
  if (file.endsWith('ts'))
    return `import type { GdprConfig } from 'nestjs-gdpr';\n${imported}\n\n${comment}\nexport default ${config} satisfies GdprConfig;\n`;
  if (isEsModule(file)) return `${imported}\n\n${comment}\nexport default ${config};\n`;
  return `const { ${className} } = require(${from});\n\n${comment}\nmodule.exports = ${config};\n`;
}
