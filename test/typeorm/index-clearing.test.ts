import { DataSource } from 'typeorm';
import { beforeEach, expect, it, onTestFinished, vi } from 'vitest';
import { protectDataSource } from '../../lib/typeorm';
import { createDatabase, queryDirectly, type TestDatabase } from '../support/databases';
import { Account } from '../support/entities';
import { closedAfterwards, engineOver, kitOn, sharedStore } from '../support/kit';
import { describeWith } from '../support/needs';
import { recorder } from '../support/protected-source';

const PATIENTLY = { timeout: 60_000 };

describeWith('postgres', 'the clearing of indexes after an erasure', () => {
  let database: TestDatabase;
  let shared: ReturnType<typeof sharedStore>;
  const kitWith = (maxStalenessMs = 0) => kitOn(closedAfterwards(shared.engine({ maxStalenessMs })));
  const open = async (kit = kitWith()) => {
    const { statements, logger } = recorder();
    const source = new DataSource({ ...database.options, entities: [Account], synchronize: true, logger });
    await protectDataSource(source, kit.encrypter).initialize();
    onTestFinished(async () => void (source.isInitialized && (await source.destroy())));
    return { ...kit, source, statements, accounts: source.getRepository(Account) };
  };
  const indexed = async () =>
    (
      await queryDirectly(
        database.options,
        'SELECT id FROM account WHERE "emailIndex" IS NOT NULL ORDER BY id',
      )
    )
      .map(({ id }) => id)
      .join('');
  const withAccounts = async (kit?) => {
    const instance = await open(kit);
    await instance.accounts.insert(['a', 'b'].map((id) => ({ id, email: `${id}@example.com` })));
    await instance.engine.keys.hooks.drain();
    return instance;
  };
  const storedText = () => [...shared.inner.rows.values()].map(({ body }) => body).join();
  beforeEach(async () => {
    database = await createDatabase('postgres');
    onTestFinished(database.drop);
    shared = sharedStore('commitAll');
  });

  it('is not claimed for a closed data source, and is done when that opens', async () => {
    const { source, keys } = await withAccounts();
    await source.destroy();
    expect((await keys.eraseSubject('a')).indexesCleared).toBe(false);
    await source.initialize();
    await expect.poll(indexed, PATIENTLY).toBe('b');
    expect((await keys.eraseSubject('b')).indexesCleared).toBe(true);
  });

  it('is not claimed by a process with no data source, and is done by id in one that has it', async () => {
    const { statements } = await withAccounts();
    statements.length = 0;
    expect((await kitWith().keys.eraseSubject('a')).indexesCleared).toBe(false);
    await expect.poll(indexed, PATIENTLY).toBe('b');
    const searches = statements.filter((statement) => statement.includes('IS NOT NULL'));
    expect(searches).toEqual([expect.stringMatching(/"id" = \$1/)]);
  });

  it('is finished by another instance if the erasing one dies before its last sweep', async () => {
    const stale = await withAccounts();
    const [row] = await queryDirectly(database.options, `SELECT * FROM account WHERE id = 'a'`);
    await stale.source.destroy();
    let isDead = false;
    const mortal = Object.entries<any>(shared.store).map(([method, call]) => [
      method,
      (...args) => (isDead ? Promise.reject(new Error('dead')) : call(...args)),
    ]);
    const eraser = await open(kitOn(engineOver(Object.fromEntries(mortal), { maxStalenessMs: 600_000 })));
    expect((await eraser.keys.eraseSubject('a')).indexesCleared).toBe(true);
    isDead = true;
    // As an instance would that has not yet heard of the erasure.
    await queryDirectly(
      database.options,
      `UPDATE account SET "emailIndex" = '${row.emailIndex}' WHERE id = 'a'`,
    );
    await (await open()).engine.open();
    await expect.poll(indexed, PATIENTLY).toBe('b');
  });

  it('is not done again by an instance that starts later', async () => {
    const first = await withAccounts();
    await first.keys.eraseSubject('a');
    await first.engine.keys.hooks.drain();
    const { engine, statements } = await open();
    await engine.open();
    await engine.keys.hooks.drain();
    expect(statements.filter((statement) => statement.includes('"emailIndex" IS NOT NULL'))).toEqual([]);
  });

  it('holds the key id for an hour, and after that searches the whole table', async () => {
    const { source, keys } = await withAccounts();
    await source.destroy();
    await keys.eraseSubject('a');
    expect(storedText()).toContain('sealedKeyId');
    vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + 3_700_000 });
    onTestFinished(() => void vi.useRealTimers());
    const later = kitWith();
    await later.keys.eraseSubject('someone else');
    await later.engine.keys.hooks.drain();
    expect(shared.inner.rows.get(later.engine.keys.header.addressOf('a')).body).not.toContain('sealedKeyId');
    await source.initialize();
    await expect.poll(indexed, PATIENTLY).toBe('b');
  });

  it('keeps no key id in a store that has no indexes', async () => {
    expect((await kitWith().keys.eraseSubject('a')).indexesCleared).toBe(true);
    expect(storedText()).not.toContain('sealedKeyId');
  });
});
