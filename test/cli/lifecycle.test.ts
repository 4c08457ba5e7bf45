import Database from 'better-sqlite3';
import { spawnSync } from 'node:child_process';
import { copyFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join, resolve } from 'node:path';
import { afterEach, beforeEach, describe, expect, it } from 'vitest';
import { parseDelay, parseMoment } from '../../lib/cli/moments';
import { temporaryFolder } from '../support/databases';

const CONFIG = resolve('test/cli/lifecycle.config.cjs');
const require = createRequire(CONFIG);
const ANN = ['--of', 'Customer', '--where', 'email=Ann@canary.example'];

describe('the commands for the life of personal data', () => {
  let folder: string;
  const run = (...args: string[]) => {
    const result = spawnSync(process.execPath, [resolve('dist/cli/main.js'), '--config', CONFIG, ...args], {
      cwd: folder,
      encoding: 'utf8',
    });
    if (args[0] !== 'export') expect(result.stdout + result.stderr).not.toMatch(/canary/i);
    return result;
  };
  const column = (sql: string) => {
    const database = new Database(join(folder, 'app'));
    const values = database.prepare(sql).pluck().all();
    database.close();
    return values;
  };
  beforeEach(async () => {
    folder = temporaryFolder();
    const { engine, dataSources } = require(CONFIG).configIn(folder);
    const encrypter = new (require('nestjs-gdpr/core').FieldEncrypter)(engine);
    const source = await require('nestjs-gdpr/typeorm')
      .protectDataSource(dataSources[0], encrypter)
      .initialize();
    for (const [at, name] of ['ann', 'bob'].entries()) {
      const id = `canary-${name}`;
      await source.manager.insert('Customer', {
        id,
        email: `${name}@canary.example`,
        city: 'Canary',
        taxId: name,
        hash: 'h',
      });
      await source.manager.insert('Login', { id: at, owner: id });
    }
    await engine.close();
    await source.destroy();
  });
  afterEach(() => rmSync(folder, { recursive: true }));

  it('schedules and cancels an erasure, and sweeps only what is due', () => {
    expect(run('schedule', ...ANN, '--at', '2020-01-31').stdout).toBe(
      'match 1: active; to be erased from 2020-01-31T00:00:00.000Z.\n',
    );
    expect(run('schedule', 'canary-bob', '--of', 'Customer', '--in', '30d').status).toBe(0);
    expect(run('sweep').stdout).toContain('Erased 1 subject,');
    expect([column('SELECT owner FROM login'), column('SELECT hash FROM customer ORDER BY id')]).toEqual([
      ['canary-bob'],
      [null, 'h'],
    ]);
    const { status, stdout } = run(
      'cancel',
      'canary-ann',
      'canary-bob',
      'canary-typo',
      '--of',
      'Customer',
      '--json',
    );
    expect([status, JSON.parse(stdout).subjects]).toEqual([
      1,
      [
        {
          position: 1,
          state: 'erased',
          holds: [],
          retainedUntil: expect.any(String),
          problem: expect.stringContaining('too late'),
        },
        { position: 2, state: 'active', holds: [] },
        { position: 3, state: 'none', holds: [], problem: 'No erasure was scheduled.' },
      ],
    ]);
  });

  it('holds a subject, erases the rest of a list, and releases only by the right reason', () => {
    writeFileSync(join(folder, 'ids.csv'), 'id\ncanary-ann\ncanary-bob\n');
    const list = ['--of', 'Customer', '--from', 'ids.csv', '--column', 'id'];
    expect(run('hold', ...ANN, '--reason', 'case 7').stdout).toBe('match 1: active; held for "case 7".\n');
    expect(run('erase', ...list, '--yes')).toMatchObject({
      status: 2,
      stdout: expect.stringMatching(/Erased 1 subject.*Not erased, because of a hold: line 2/s),
      stderr: expect.stringMatching(/line 2: the key under "customer-" is on hold.*GDPR-6031/s),
    });
    expect(run('release', ...ANN, '--reason', 'case 8')).toMatchObject({
      status: 1,
      stdout: expect.stringContaining('held for "case 7". No hold had this reason.'),
    });
    expect(run('release', ...ANN, '--reason', 'case 7').status).toBe(0);
    expect(run('erase', ...ANN, '--yes').status).toBe(0);
    expect(column('SELECT owner FROM login')).toEqual([]);
  });

  it('finds, exports and unrestricts a restricted subject', () => {
    run('restrict', ...ANN);
    expect(run('status', '--of', 'Customer', '--where', 'city=Canary', '--all').stdout).toBe(
      'match 1: restricted.\nmatch 2: active.\n',
    );
    expect(JSON.parse(run('export', ...ANN, '--whole-rows').stdout).map(({ data }) => data)).toEqual([
      { id: 'canary-ann', email: 'ann@canary.example', city: 'Canary', taxId: 'ann' },
      { id: 0, owner: 'canary-ann' },
    ]);
    expect(run('unrestrict', ...ANN)).toMatchObject({ status: 0, stdout: 'match 1: active.\n' });
  });

  it('replays without touching the rows of a subject who was reinstated after the backup', async () => {
    const sql = (statement: string) => new Database(join(folder, 'app')).exec(statement).close();
    const { engine } = require(CONFIG).configIn(folder);
    const keys = new (require('nestjs-gdpr/core').KeyService)(engine);
    for (const name of ['ann', 'bob']) await keys.deleteKey(`customer-canary-${name}`);
    await engine.close();
    copyFileSync(join(folder, 'keys'), join(folder, 'backup'));
    const later = require(CONFIG).configIn(folder).engine;
    await new (require('nestjs-gdpr/core').KeyService)(later).reinstate('customer-canary-ann');
    await later.close();
    run('ledger', 'export', '--out', 'ledger.jsonl');
    copyFileSync(join(folder, 'backup'), join(folder, 'keys'));
    sql(`INSERT INTO login VALUES (7, 'canary-ann'), (8, 'canary-bob')`);
    expect(run('ledger', 'replay', 'ledger.jsonl').status).toBe(0);
    expect(column('SELECT id FROM login WHERE id > 1')).toEqual([7]);
  });

  it.each([
    [['erase', '--yes', '--of', 'Customer', '--where', 'city=Canary'], '2 subjects have this value'],
    [['erase', '--yes', '--of', 'Customer', '--where', 'email=cy@canary.example'], 'Nobody has this value'],
    [['erase', '--yes', '--of', 'Customer', '--where', 'canary=1'], 'No class of --of'],
    [['erase', '--yes', 'canary-bob', ...ANN], 'Give either'],
    [['hold', ...ANN, '--reason', 'case 7', '--until', '2020-01-31'], 'in the past'],
  ])('refuses %j', (args, message) => {
    expect(run(...args)).toMatchObject({ status: 2, stdout: '', stderr: expect.stringContaining(message) });
    expect(column('SELECT id FROM login')).toHaveLength(2);
  });

  it('lists retention, search indexes and @OnErasure in the inventory', () => {
    const { stdout } = run('inventory');
    expect(stdout).toContain('customer.city (prefix search index)');
    expect(stdout).toContain('10 years from writing, to the end of the month, also after an erasure');
    expect(stdout).toContain('| Customer | customer-{id} | empties customer.hash |');
    expect(stdout).toContain('| Login | customer-{owner} | deletes the rows of login |');
  });
});

describe('a date on the command line', () => {
  it('is in UTC unless it names its zone', () => {
    expect(['2030-01-31', '2030-01-31 18:00+01:00'].map((text) => parseMoment(text).toISOString())).toEqual([
      '2030-01-31T00:00:00.000Z',
      '2030-01-31T17:00:00.000Z',
    ]);
  });

  it.each(['01/02/2030', '2030-02-30', '2030-13-01', '2030-01-31T18:00', '30', ''])(
    'is refused as "%s"',
    (text) => expect(() => parseMoment(text)).toThrow('Write a date'),
  );

  it.each(['30', '1m', '-1d', '1.5d'])('is refused as the delay "%s"', (text) =>
    expect(() => parseDelay(text)).toThrow('Write days'),
  );
});
