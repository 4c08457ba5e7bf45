import { expect, it } from 'vitest';
import { backfill, checkDataSource } from '../../lib/typeorm';
import { rolloutStatusOf } from '../../lib/typeorm/rollout/status';
import { describeOnEach } from '../support/databases';
import { Account } from '../support/entities';
import { ciphertext } from '../support/kit';
import { useProtectedSource } from '../support/protected-source';

describeOnEach('leaving the Axon format', (dialect) => {
  const db = useProtectedSource(dialect, [Account]);
  const accounts = () => db.source.getRepository(Account);
  const emails = async () => (await accounts().find({ order: { id: 'ASC' } })).map(({ email }) => email);
  const stored = async () => Object.fromEntries((await db.rows(Account)).map(({ id, email }) => [id, email]));
  const problems = async () => (await checkDataSource(db.source)).problems;

  async function writeInAxonFormat(...ids: string[]) {
    db.restart({ format: 'axon' });
    await accounts().insert(ids.map((id) => ({ id, email: `mail ${id}` })));
    db.restart();
  }

  it('moves the values of erased and reinstated subjects too, which stay erased', async () => {
    await writeInAxonFormat('a', 'b', 'c');
    await db.kit.keys.eraseSubject('b');
    await db.kit.keys.eraseSubject('c');
    await db.kit.keys.reinstate('c');
    expect(await problems()).toEqual([{ column: 'Account.email', kind: 'outdated', count: 3 }]);
    expect(await backfill(db.source)).toMatchObject({ changed: 3, skipped: [] });

    db.restart({ readFormats: ['default'] });
    expect(await emails()).toEqual(['mail a', '[erased]', '[erased]']);
    expect([await problems(), (await backfill(db.source)).changed]).toEqual([[], 0]);
    expect((await db.rows(Account)).filter(({ emailIndex }) => emailIndex !== null)).toHaveLength(1);
  });

  it('keeps and reports a value whose key is only missing, until its subject is erased', async () => {
    await writeInAxonFormat('a');
    const { a: email } = await stored();
    await db.insertRaw(Account, [{ id: 'keyless', email }]);
    expect((await backfill(db.source)).skipped).toEqual([
      { column: 'Account.email', count: 1, reason: expect.stringContaining('import-axon') },
    ]);
    expect(await stored()).toEqual({ a: ciphertext, keyless: email });
    expect(await problems()).toEqual([{ column: 'Account.email', kind: 'outdated', count: 1 }]);

    await db.kit.keys.eraseSubject('keyless');
    expect(await backfill(db.source)).toMatchObject({ changed: 1, skipped: [] });
    db.restart({ readFormats: ['default'] });
    expect(await emails()).toEqual(['mail a', '[erased]']);
  });

  it('does not advise deleting values that readFormats alone makes unreadable', async () => {
    await writeInAxonFormat('a');
    db.restart({ readFormats: ['default'] });
    const [{ nextStep }] = await rolloutStatusOf(db.source);
    expect(nextStep).toMatch(/^Check again without readFormats/);
  });
});
