import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { describe, expect, it } from 'vitest';
import { COMMAND } from '../support/project';
import { createShop, failsWith } from './shop';

const ON_KEYS = ['erase g1 --yes', 'export g1', 'rewrap', 'ledger verify', 'ledger export'];

describe('no command reports success', () => {
  it('on a key store in memory', async () => {
    const { run, sql } = createShop(1);
    for (const line of ['backfill', 'check', 'erase g1 --yes'])
      expect(await run(line, { KEYS: 'memory' }), line).toMatchObject(failsWith('is in memory'));
    expect(await run('backfill', { KEYS: ':memory:' })).toMatchObject(failsWith('is in memory'));
    expect(sql('SELECT email FROM guest')).toEqual([{ email: 'mail 1' }]);
  });

  it('on a key store that was never used, which stays so', async () => {
    const { run, sql, write } = createShop(1);
    await run('backfill');
    write('ledger.jsonl', '');
    const wrong = { KEYS: 'other.sqlite' };
    for (const line of [...ON_KEYS, 'ledger replay ledger.jsonl'])
      expect(await run(line, wrong), line).toMatchObject(failsWith('holds no keys'));
    for (const line of ['backfill', 'check'])
      expect(await run(line, wrong), line).toMatchObject(failsWith('keys that this store lacks'));
    expect((await run('inventory', wrong)).status).toBe(0);
    expect(sql('SELECT name FROM sqlite_master', 'other.sqlite')).toEqual([]);
  });

  it("on another environment's key store, which has keys for the same ids", async () => {
    const [{ run }, staging] = [createShop(1), createShop(1)];
    await Promise.all([run('backfill'), staging.run('backfill')]);
    const wrong = { KEYS: `${staging.folder}/keys.sqlite` };
    for (const line of [...ON_KEYS, 'backfill'])
      expect(await run(line, wrong), line).toMatchObject(failsWith('keys that this store lacks'));
    expect((await run('check', wrong)).status).toBe(1);
  });

  it('on a store that did not make the indexes of a rollout, while the right one has no keys yet', async () => {
    const [{ run }, staging] = [createShop(30), createShop(1)];
    await Promise.all([run('backfill --indexes-only', { ROLLOUT: 'prepare' }), staging.run('backfill')]);
    const wrong = { ROLLOUT: 'prepare', KEYS: `${staging.folder}/keys.sqlite` };
    expect(await run('backfill --indexes-only', wrong)).toMatchObject(
      failsWith('was not made with this key store'),
    );
    expect((await run('erase g1 --yes', { ROLLOUT: 'prepare' })).status).toBe(0);
  });

  it('on empty tables and an empty store', async () => {
    expect(await createShop(0).run('check')).toMatchObject(failsWith('The tables have no rows'));
  });
});

it('ends on the first Ctrl-C while it waits for a list', async () => {
  const { run, folder } = createShop(1);
  await run('backfill');
  const child = spawn(process.execPath, [COMMAND, 'erase', '--from', '-'], { cwd: folder });
  // More than a pipe holds, so this returns only once the command is reading.
  await new Promise((done) => child.stdin.write('g1\n'.repeat(500_000), done));
  child.kill('SIGINT');
  expect(await once(child, 'exit')).toEqual([130, null]);
});

it('erases a long list in batches, and names the line of an id that it cannot take', async () => {
  const { run, write, sql } = createShop(250);
  await run('backfill');
  const ids = Array.from({ length: 250 }, (_, at) => `g${at + 1}`);
  write('ids.txt', ids.join('\n'));
  write(
    'count.cjs',
    `require('node:diagnostics_channel').subscribe('nestjs-gdpr:store', () => console.error('call'));`,
  );
  const { stdout, stderr } = await run('erase --from ids.txt --dry-run', {
    NODE_OPTIONS: '--require ./count.cjs',
  });
  expect(stdout).toMatch(/^250 subjects, with 250 keys/);
  expect(stderr.match(/call/g).length).toBeLessThan(100);
  const { receipts } = JSON.parse((await run('erase --from ids.txt --yes --json')).stdout);
  expect(receipts.map(({ position, keys }) => [position, keys[0].outcome])).toEqual(
    ids.map((_, at) => [at + 1, 'destroyed']),
  );

  sql(`UPDATE gdpr_keys SET body = 'damaged' WHERE id = '${receipts[6].keys[0].digest}'`, 'keys.sqlite');
  expect(await run('erase --from ids.txt --yes')).toMatchObject(failsWith('(At line 7.'));
});
