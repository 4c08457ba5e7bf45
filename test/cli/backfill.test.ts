import Database from 'better-sqlite3';
import { spawnSync } from 'node:child_process';
import { rmSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { temporaryFolder } from '../support/databases';

const COMMAND = [resolve('dist/cli/main.js'), '--config', resolve('test/e2e/adopting/gdpr.config.cjs')];

it('tells what the backfill mends from what it cannot', () => {
  const folder = temporaryFolder();
  const database = new Database(join(folder, 'app'));
  onTestFinished(() => {
    database.close();
    rmSync(folder, { recursive: true });
  });
  database.exec(`
    CREATE TABLE member (id INTEGER PRIMARY KEY, email TEXT, name TEXT, emailIndex VARCHAR(32) UNIQUE);
    INSERT INTO member (email, name) VALUES ('ada@x', 'Ada'), ('ADA@x', 'Ada')`);
  const stores = ['app', 'keys'].map((name) => ({ type: 'better-sqlite3', database: join(folder, name) }));
  const run = (step: string, ...words: string[]) => {
    const env = { ...process.env, RELEASE: JSON.stringify([step, ...stores]) };
    const { status, stdout, stderr } = spawnSync(process.execPath, [...COMMAND, ...words], {
      env,
      encoding: 'utf8',
    });
    return `${status} ${stdout}${stderr}`;
  };

  expect(run('prepare', 'backfill')).toMatch(
    /^1 .*Member.name: skipped 2 values. It has rollout: 'prepare'/s,
  );
  expect(run('prepare', 'check', '--indexes-only', '--show-ids')).toMatch(
    /^1 .*Member.email: 1 duplicate value .* no backfill can index.*Member.email duplicate {"id":2}/s,
  );
  database.exec('DELETE FROM member WHERE id = 2');
  expect(run('migrate', 'backfill', '--dry-run', '--column', 'Member.name')).toBe(
    '0 Read 1 row and would change 1.\n',
  );
  expect(run('migrate', 'check')).toMatch(
    /^1 .*Member.name: 1 plaintext value\n.* run "nestjs-gdpr backfill"/s,
  );
  expect(run('migrate', 'backfill', '--column', 'email')).toMatch(/^2 .*no.* protected column email/is);
});
