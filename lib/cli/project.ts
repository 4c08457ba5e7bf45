import { existsSync, readFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';

/** By Node's rule: the extension decides, and otherwise the nearest package.json. */
export function isEsModule(file: string): boolean {
  if (/\.[cm][jt]s$/.test(file)) return /\.m[jt]s$/.test(file);
  const manifest = nearestFile('package.json', dirname(resolve(file)));
  return manifest !== undefined && readJson(manifest).type === 'module';
}

export function nearestFile(name: string, folder: string): string | undefined {
  if (existsSync(join(folder, name))) return join(folder, name);
  return dirname(folder) === folder ? undefined : nearestFile(name, dirname(folder));
}

export function readJson(file: string): Record<string, unknown> {
  return JSON.parse(readFileSync(file, 'utf8').trim()) as Record<string, unknown>;
}
