import Database from 'better-sqlite3';
import { spawnSync } from 'node:child_process';
import { rmSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { temporaryFolder } from '../support/databases';

it('rotates the index secret in two runs of the command', () => {
  const folder = temporaryFolder();
  const database = new Database(join(folder, 'app'));
  onTestFinished(() => {
    database.close();
    rmSync(folder, { recursive: true });
  });
  database.exec(`CREATE TABLE member (id VARCHAR PRIMARY KEY, email TEXT, emailIndex VARCHAR(32), "ip|v6" TEXT);
    INSERT INTO member (id, email) VALUES ('a', 'a@example.com')`);
  const run = (...args: string[]) =>
    spawnSync(
      process.execPath,
      [resolve('dist/cli/main.js'), '--config', resolve('test/cli/gdpr.config.cjs'), ...args],
      {
        env: { ...process.env, FOLDER: folder },
        encoding: 'utf8',
      },
    );
  const token = () => database.prepare('SELECT emailIndex FROM member').pluck().get();

  expect(run('rotate-index-secret').stderr).toContain('GDPR-5005');
  run('backfill');
  const before = token();
  expect(run('rotate-index-secret', '--settle-ms', '0')).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/moved 1 to the new secret.*old secret is kept/s),
  });
  expect(JSON.parse(run('rotate-index-secret', '--finish', '--json').stdout)).toMatchObject({
    changed: 0,
    isFinished: true,
  });
  const after = token();
  expect(after).not.toBe(before);
  // A repeated last step must not run a whole rotation with no pause for open transactions.
  expect(run('rotate-index-secret', '--finish', '--settle-ms', '0')).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('No rotation is ready to be finished'),
  });
  expect(token()).toBe(after);
  expect(run('check').status).toBe(0);
});
