import { execFileSync } from 'node:child_process';
import { join } from 'node:path';

/** The package as `npm publish` would send it. The test command has already built it. */
export function pack(folder: string) {
  const args = ['pack', '--json', '--ignore-scripts', '--pack-destination', folder];
  const [{ filename, files }] = Object.values<any>(
    JSON.parse(execFileSync('npm', args, { encoding: 'utf8' })),
  );
  return { path: join(folder, filename), files: files.map(({ path }) => path) as string[] };
}
