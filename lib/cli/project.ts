import { existsSync, readFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { decodeText, invalidFile } from './id-list/decode';

/** By Node's rule: the extension decides, and otherwise the nearest package.json. */
export function isEsModule(file: string): boolean {
  if (/\.[cm][jt]s$/.test(file)) return /\.m[jt]s$/.test(file);
  const manifest = nearestFile('package.json', dirname(resolve(file)));
  return manifest !== undefined && readJson(manifest).type === 'module';
}

/** The folder of the application's sources. */
export function sourceRoot(): string {
  const { sourceRoot: folder } = existsSync('nest-cli.json') ? readJson('nest-cli.json') : {};
  return typeof folder === 'string' ? folder : 'src';
}

function nearestFile(name: string, folder: string): string | undefined {
  if (existsSync(join(folder, name))) return join(folder, name);
  return dirname(folder) === folder ? undefined : nearestFile(name, dirname(folder));
}

function readJson(file: string): Record<string, unknown> {
  const { text } = decodeText(readFileSync(file));
  try {
    return Object(JSON.parse(text)) as Record<string, unknown>;
  } catch {
    throw invalidFile(`${file} is not valid JSON. Correct it.`);
  }
}
