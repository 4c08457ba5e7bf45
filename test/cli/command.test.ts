import Database from 'better-sqlite3';
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, existsSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { afterEach, beforeEach, describe, expect, it } from 'vitest';
import { temporaryFolder } from '../support/databases';
import { describeWith } from '../support/needs';

const COMMAND = [resolve('dist/cli/main.js'), '--config', resolve('test/cli/gdpr.config.cjs')];

let folder: string, database, environment;
const optionsOf = () => ({
  cwd: folder,
  env: { ...process.env, FOLDER: folder, ...environment },
  encoding: 'utf8' as const,
});
const run = (...args: string[]) => spawnSync(process.execPath, [...COMMAND, ...args], optionsOf());
const json = (...args: string[]) => JSON.parse(run(...args, '--json').stdout);
const emailOf = (id: string) => json('export', id)[0]?.data.email;
const addRows = (count: number) =>
  database.exec(
    `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ${count}) INSERT OR IGNORE INTO member (id, email) SELECT 'canary' || i, 'mail ' || i FROM n`,
  );

beforeEach(() => {
  [folder, environment] = [temporaryFolder(), {}];
  database = new Database(join(folder, 'app'));
  database.exec(
    'CREATE TABLE member (id VARCHAR PRIMARY KEY, email TEXT, emailIndex VARCHAR(32), "ip|v6" TEXT)',
  );
  addRows(3);
});
afterEach(() => {
  database.close();
  rmSync(folder, { recursive: true });
});

describe('nestjs-gdpr', () => {
  it('explains itself, and its failures', () => {
    expect(run('--help')).toMatchObject({
      status: 0,
      stdout: expect.stringMatching(/erase.*export.*backfill.*check.*inventory.*ledger.*rewrap/s),
    });
    expect(run('shred').status).toBe(2);
    expect(run('check', '--config', 'absent.js')).toMatchObject({
      status: 2,
      stderr: expect.stringMatching(/There is no absent.js here/),
    });
    expect(JSON.parse(run('check', '--entity', 'Nobody', '--json').stderr).code).toBe('GDPR-4001');
  });

  it('finds plaintext, encrypts it, and decrypts it for leaving', () => {
    expect(run('check')).toMatchObject({
      status: 1,
      stdout: expect.stringMatching(/^Member.email: 3 plaintext values(?!.*canary)/s),
      stderr: '',
    });
    expect(run('check', '--show-ids').stderr).toContain('Member.email plaintext {"id":"canary2"}');
    expect([json('backfill'), run('check').status]).toEqual([
      { scanned: 3, changed: 3, contested: 0, skipped: [] },
      0,
    ]);
    expect([
      run('backfill', '--to-plaintext').status,
      run('backfill', '--to-plaintext', '--yes').status,
    ]).toEqual([2, 0]);
    expect(database.prepare('SELECT email FROM member').pluck().all()).toEqual([
      'mail 1',
      'mail 2',
      'mail 3',
    ]);
  });

  it('shows an erasure, and does it only with --yes', () => {
    run('backfill');
    expect(run('erase', 'canary1', 'stranger', '--dry-run').stdout).toMatch(
      /argument 1: the key will be destroyed\n.*\nWarning: no key exists for 1 id \(argument 2\)/,
    );
    expect([run('erase', 'canary1').status, emailOf('canary1')]).toEqual([2, 'mail 1']);
    const { status, stdout, stderr } = run('erase', 'canary1', '--yes', '--reason', 'ticket 7', '--json');
    expect([status, JSON.parse(stdout).receipts, stdout + stderr]).toMatchObject([
      0,
      [{ reason: 'ticket 7', keys: [{ outcome: 'destroyed' }] }],
      expect.not.stringContaining('canary'),
    ]);
    expect([
      emailOf('canary1'),
      database.prepare('SELECT COUNT(emailIndex) FROM member').pluck().get(),
    ]).toEqual([undefined, 2]);
    expect(
      json('erase', 'canary2', '--of', 'Employee', '--no-unprefixed', '--dry-run').subjects[0].keys,
    ).toEqual([{ prefix: 'employee-', state: 'none' }]);
  });

  it('erases a list, or nothing if one line is mangled', () => {
    run('backfill');
    const eraseFrom = (text: string) => {
      writeFileSync(
        join(folder, 'ids.csv'),
        Buffer.from(`\ufeffRequests\r\n\r\nwhen;id\r\n${text}`, 'utf16le'),
      );
      return run('erase', '--from', 'ids.csv', '--column', 'id', '--yes');
    };
    expect(eraseFrom('May;canary1\r\nJune;1.23E+11\r\n')).toMatchObject({
      status: 2,
      stderr: expect.stringMatching(/Line 5 looks like a number in scientific notation/),
    });
    expect(json('ledger', 'verify').records).toBe(0);
    expect(eraseFrom('May;canary1\r\n;\r\nJune;canary3\r\n').stdout).toMatch(/^Erased 2 subjects/);
    expect(['canary1', 'canary2', 'canary3'].map(emailOf)).toEqual([undefined, 'mail 2', undefined]);
  });

  it('exports to a private file, and lists what is personal', () => {
    run('backfill');
    run('export', 'canary2', '--out', 'me.json');
    expect([
      JSON.parse(readFileSync(join(folder, 'me.json'), 'utf8'))[0].data,
      statSync(join(folder, 'me.json')).mode & 0o077,
    ]).toEqual([{ email: 'mail 2' }, 0]);
    expect(run('inventory').stdout).toMatch(
      /\| Employee.salary \| encrypted \| employee-\{id\} .*member.email \(blind index\).*look personal.*\| Member.lastLoginIp \| member.ip\\\|v6 \|/s,
    );
    expect(json('inventory').flagged).toEqual([
      { entity: 'Member', table: 'member', property: 'lastLoginIp', column: 'ip|v6' },
    ]);
  });

  it('exports the ledger, sees a restore, and replays', () => {
    run('backfill');
    copyFileSync(join(folder, 'keys'), join(folder, 'backup'));
    const [{ sequence, hash }] = json('erase', 'canary1', '--yes').receipts;
    run('ledger', 'export', '--out', 'ledger.jsonl');
    expect(run('ledger', 'export', '--after', '1', '--out', 'ledger.jsonl').stderr).toMatch(/so it was kept/);
    copyFileSync(join(folder, 'backup'), join(folder, 'keys'));
    const verify = () => run('ledger', 'verify', '--head', `${sequence}:${hash}`).status;
    expect([emailOf('canary1'), verify()]).toEqual(['mail 1', 1]);
    expect(run('ledger', 'export', '--out', 'ledger.jsonl').stderr).toMatch(/so it was kept/);
    writeFileSync(join(folder, 'cut.jsonl'), readFileSync(join(folder, 'ledger.jsonl')).subarray(0, -9));
    expect(run('ledger', 'replay', 'cut.jsonl').stderr).toMatch(/Line 1 is altered, cut short/);
    expect([json('ledger', 'replay', 'ledger.jsonl'), emailOf('canary1'), verify()]).toEqual([
      { records: 1, applied: 1 },
      undefined,
      0,
    ]);
  });

  it('does not take a file that leaves erasures out for a whole one', () => {
    run('backfill');
    copyFileSync(join(folder, 'keys'), join(folder, 'backup'));
    run('erase', 'canary1', 'canary2', '--yes');
    const replayOf = (after: string) => {
      run('ledger', 'export', '--after', after, '--out', `${after}.jsonl`);
      return () => run('ledger', 'replay', `${after}.jsonl`);
    };
    const [partial, empty] = [replayOf('1'), replayOf('2')];
    copyFileSync(join(folder, 'backup'), join(folder, 'keys'));
    expect(empty()).toMatchObject({ status: 1, stderr: expect.stringContaining('The file is empty') });
    expect(partial()).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('Records 1 to 1 are in neither'),
    });
  });

  it('erases nobody in a key store that holds no keys', () => {
    expect(run('erase', 'canary1', '--yes')).toMatchObject({
      status: 2,
      stderr: expect.stringContaining('holds no keys'),
    });
  });

  it('rewraps', () => {
    run('backfill');
    environment = { MASTER_KEYS: '0b'.repeat(32) };
    expect([json('rewrap'), emailOf('canary1')]).toEqual([{ scanned: 3, rewrapped: 3 }, 'mail 1']);
  });

  it('stops cleanly on Ctrl-C, and resumes from its checkpoint', async () => {
    addRows(20_000);
    const child = spawn(
      process.execPath,
      [...COMMAND, 'backfill', '--checkpoint', 'at', '--batch-size', '50'],
      optionsOf(),
    );
    await expect.poll(() => existsSync(join(folder, 'at')), { timeout: 60_000, interval: 10 }).toBe(true);
    child.kill('SIGINT');
    expect(await once(child, 'exit')).toEqual([130, null]);
    const { scanned, changed } = json('backfill', '--checkpoint', 'at');
    expect([scanned < 20_000, changed, run('check').status, existsSync(join(folder, 'at'))]).toEqual([
      true,
      scanned,
      0,
      false,
    ]);
  });
});

describeWith('terminal', 'nestjs-gdpr on a terminal', () => {
  async function onTerminal(args: string, answer?: string) {
    const line = `"$NODE" "$MAIN" --config "$CONFIG" ${args}`;
    environment = { NODE: process.execPath, MAIN: COMMAND[0], CONFIG: COMMAND[2], SHELL: '/bin/sh' };
    const child = spawn(
      'script',
      ['--quiet', '--return', '--command', `exec ${line}`, '/dev/null'],
      optionsOf(),
    );
    let screen = '';
    child.stdout.on(
      'data',
      (text) => (screen += text) && String(text).includes('[y/N]') && child.stdin.write(answer),
    );
    const [status] = await once(child, 'close');
    return { status, screen };
  }

  it('draws progress, and asks before it erases', async () => {
    expect((await onTerminal('backfill')).screen).toMatch(/Member =+ 3\/3/);
    expect([
      (await onTerminal('erase canary1', 'n\r')).status,
      (await onTerminal('erase canary1', '\x03')).status,
      emailOf('canary1'),
    ]).toEqual([1, 130, 'mail 1']);
    expect([(await onTerminal('erase canary1', 'y\r')).status, emailOf('canary1')]).toEqual([0, undefined]);
  });
});
