// Installs what is missing and compiles what has changed, so that `npm start` and `npm test` work in a new clone.
import { execFileSync, execSync } from 'node:child_process';
import { existsSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

/** @type {(path: string) => number} */
const changedAt = (path) => (existsSync(path) ? statSync(path).mtimeMs : 0);

/** @type {(folder: string) => number} */
const lastChangeIn = (folder) =>
  Math.max(
    changedAt(folder),
    ...readdirSync(folder, { recursive: true })
      .filter((name) => !name.includes('build/'))
      .map((name) => changedAt(join(folder, name))),
  );

/** @type {(...args: string[]) => void} */
const node = (...args) => void execFileSync(process.execPath, args, { stdio: 'inherit' });

/** @type {(project: string, inputs: string[]) => void} */
function compile(project, inputs) {
  const stamp = join('node_modules', `.built-${project.replace('.', 'library')}`);
  const output = join(project, 'dist');
  const lastChange = Math.max(changedAt(join(project, 'tsconfig.json')), ...inputs.map(lastChangeIn));
  if (existsSync(output) && changedAt(stamp) > lastChange) return;
  rmSync(stamp, { force: true });
  rmSync(output, { recursive: true, force: true });
  node('node_modules/typescript/bin/tsc', '--project', project);
  writeFileSync(stamp, '');
}

// npm itself asks for the library alone, after it has installed.
const isLibraryOnly = process.argv.includes('--library');
if (!isLibraryOnly && changedAt('node_modules/.package-lock.json') < changedAt('package-lock.json')) {
  execSync('npm ci --include=dev --no-audit --no-fund', { stdio: 'inherit' });
}
compile('.', ['lib']);
if (!isLibraryOnly) {
  if (changedAt('lib/native/build') < changedAt('lib/native/gcm.c'))
    rmSync('lib/native/build', { recursive: true, force: true });
  node('dist/native/install.js');
  compile('sample-app', ['dist', 'sample-app/src']);
}
