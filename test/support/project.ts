import Database from 'better-sqlite3';
import { execFile } from 'node:child_process';
import { mkdirSync, readdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { onTestFinished } from 'vitest';
import { temporaryFolder } from './databases';

export const COMMAND = resolve('dist/cli/main.js');

/** A user's project, in which the built package and its peers are installed. */
export function createProject(files: Record<string, string> = {}) {
  const folder = temporaryFolder();
  onTestFinished(() => rmSync(folder, { recursive: true }));
  mkdirSync(join(folder, 'node_modules'));
  for (const name of readdirSync('node_modules').filter((entry) => !entry.startsWith('.')))
    symlinkSync(resolve('node_modules', name), join(folder, 'node_modules', name));
  symlinkSync(resolve('.'), join(folder, 'node_modules/nestjs-gdpr'));

  const write = (name: string, text: string) => {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), text);
  };
  for (const [name, text] of Object.entries({ 'package.json': '{}', ...files })) write(name, text);
  const node = (args: string[], variables = {}) =>
    new Promise<{ status: number; stdout: string; stderr: string }>((done) =>
      execFile(
        process.execPath,
        args,
        { cwd: folder, env: { ...process.env, ...variables } },
        (error, stdout, stderr) => done({ status: error ? Number(error.code) : 0, stdout, stderr }),
      ),
    );
  return {
    folder,
    write,
    node,
    run: (line: string, variables = {}) => node([COMMAND, ...line.split(' ')], variables),
    /** Runs a statement on a SQLite file of the project, and gives its rows. */
    sql(statement: string, file = 'app.sqlite'): any[] {
      const database = new Database(join(folder, file));
      try {
        const prepared = database.prepare(statement);
        return prepared.reader ? prepared.all() : [prepared.run()];
      } finally {
        database.close();
      }
    },
  };
}
