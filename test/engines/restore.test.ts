import { execFileSync } from 'node:child_process';
import { beforeEach, expect, it, onTestFinished } from 'vitest';
import { TypeOrmCryptoEngine } from '../../lib/typeorm';
import { createDatabase, queryDirectly, type TestDatabase } from '../support/databases';
import { closedAfterwards, failureOf, kitOn, listOf, warnings } from '../support/kit';
import { describeWith } from '../support/needs';

describeWith('postgres', 'a PostgreSQL key store under a running instance', () => {
  let database: TestDatabase;
  const kitWith = () =>
    kitOn(closedAfterwards(new TypeOrmCryptoEngine({ database: database.options, maxStalenessMs: 0 })));
  /** Returns what restores the dump. */
  const backUp = () => {
    const dump = execFileSync('pg_dump', ['--clean', database.url]);
    return () => execFileSync('psql', ['--quiet', '--set=ON_ERROR_STOP=1', database.url], { input: dump });
  };
  beforeEach(async () => {
    warnings();
    database = await createDatabase('postgres');
    onTestFinished(database.drop);
  });

  it('is restored from a dump, and a replay erases again but spares newer data', async () => {
    const { write, read, keys } = kitWith();
    const stored = {
      gone: await write('gone', 'x'),
      kept: await write('kept', 'x'),
      back: await write('back', 'old'),
    };
    await keys.eraseSubject('back');
    await keys.reinstate('back');
    const newer = await write('back', 'newer');
    const restore = backUp();
    const late = await write('late', 'x');
    const receipts = [await keys.eraseSubject('gone'), await keys.eraseSubject('late')];
    const records = JSON.parse(JSON.stringify(await listOf(keys.exportErasures())));

    restore();
    expect((await failureOf(read('gone', stored.gone))).code).toBe('GDPR-5008');
    const restored = kitWith();
    expect(await restored.read('gone', stored.gone)).toBe('x');
    expect((await restored.keys.verifyLedger(receipts)).problem).toMatch(/cut off/);
    expect(await restored.keys.replayErasures(records)).toEqual({ records: 4, applied: 2 });
    const reads = [...Object.entries(stored), ['back', newer], ['late', late]].map(([id, value]) =>
      restored.read(id, value),
    );
    expect(await Promise.all(reads)).toEqual(['[erased]', 'x', '[erased]', 'newer', '[erased]']);
    expect([await read('gone', stored.gone), await read('late', late)]).toEqual(['[erased]', '[erased]']);
    expect((await restored.keys.verifyLedger(receipts)).valid).toBe(true);
    expect(await queryDirectly(database.options, 'SELECT seq FROM gdpr_ledger')).toHaveLength(4);
  });

  it('stops the instances that had a key which the dump lacks, although the ledger is whole', async () => {
    const [writer, reader] = [kitWith(), kitWith()];
    await writer.write('early', 'x');
    const restore = backUp();
    await reader.read('late', await writer.write('late', 'x'));
    restore();
    for (const { write, engine } of [writer, reader]) {
      expect((await failureOf(write('late', 'y'))).code).toBe('GDPR-5008');
      expect(await engine.health()).toMatchObject({
        status: 'down',
        message: expect.stringMatching(/lost a key/),
      });
    }
    expect(await kitWith().read('late', await kitWith().write('late', 'y'))).toBe('y');
  });
});
