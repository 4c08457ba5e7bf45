import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { Column, CreateDateColumn, DataSource, Entity, PrimaryColumn } from 'typeorm';
import { afterAll, beforeAll, beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import { storeAccessOf } from '../../lib/core/spi';
import { conformanceChecks } from '../../lib/testing';
import { keyStoreMigration, TypeOrmCryptoEngine } from '../../lib/typeorm';
import { createDatabase, describeOnEach, queryDirectly, type TestDatabase } from '../support/databases';
import { closedAfterwards, failureOf, kitOn } from '../support/kit';
import { startProxy } from '../support/proxy';
import { raceTwoProcesses } from '../support/workers';

@Entity('my_keys')
class MyKey {
  @PrimaryColumn('varchar', { name: 'digest', length: 64 }) id: string;
  @Column('integer') revision: number;
  @Column('text', { name: 'content' }) body: string;
  @CreateDateColumn() createdAt: Date;
}

describeOnEach('TypeOrmCryptoEngine conforms', (dialect) => {
  let database: TestDatabase, proxy;
  beforeAll(async () => {
    database = await createDatabase(dialect);
    if (dialect !== 'sqlite') proxy = await startProxy(database.url, dialect === 'postgres' ? 5432 : 3306);
  });
  afterAll(async () => {
    await proxy?.close();
    await database.drop();
  });
  const createEngine = (options) =>
    new TypeOrmCryptoEngine({
      ...options,
      masterKey: '07'.repeat(32),
      database: { ...database.options, ...(proxy && { url: proxy.url }) },
    });
  const startOutage = dialect === 'sqlite' ? undefined : () => proxy.cut();
  for (const { name, run } of conformanceChecks({ createEngine, startOutage })) it(name, run);
});

describeOnEach('TypeOrmCryptoEngine', (dialect) => {
  let database: TestDatabase;
  const kitWith = (options = {}) =>
    kitOn(closedAfterwards(new TypeOrmCryptoEngine({ database: database.options, ...options })));
  beforeEach(async () => {
    database = await createDatabase(dialect);
    onTestFinished(database.drop);
  });

  it('keeps every value of 50 first writers in two processes', () =>
    raceTwoProcesses(['typeorm', 'TypeOrmCryptoEngine', { database: database.options }], kitWith().read));

  it('sets an empty store up once when instances start together', async () => {
    const kits = [kitWith(), kitWith(), kitWith()];
    const stored = await Promise.all(kits.map(({ write }) => write('a', 'x')));
    expect(await Promise.all(stored.map((value) => kits[0].read('a', value)))).toEqual(['x', 'x', 'x']);
  });

  it("uses the user's entity", async () => {
    const { write, read } = kitWith({ entity: MyKey });
    expect(await read('a', await write('a', 'x'))).toBe('x');
    expect(Object.keys((await queryDirectly(database.options, 'SELECT * FROM my_keys'))[1]).sort()).toEqual([
      'content',
      'createdAt',
      'digest',
      'revision',
    ]);
  });

  it('exports a migration, which will not drop keys', async () => {
    const source = await new DataSource({
      ...database.options,
      migrations: [keyStoreMigration()],
    }).initialize();
    await source.runMigrations();
    await source.undoLastMigration();
    await source.runMigrations();
    const { write, read } = kitWith({ createTables: false });
    const stored = await write('a', 'x');
    expect((await failureOf(source.undoLastMigration())).message).toMatch(
      /would make all encrypted data unreadable/,
    );
    await source.destroy();
    expect(await read('a', stored)).toBe('x');
  });

  it('commits several ledger entries with their rows, or nothing', async () => {
    const { engine } = kitWith();
    await engine.open();
    const { store } = storeAccessOf(engine);
    const row = (address: string, revision: number) => ({
      address,
      revision,
      body: `"${address}'\\${revision}`,
    });
    const entries = (...sequences: number[]) =>
      sequences.map((sequence) => ({ sequence, body: `entry ${sequence}` }));
    await store.create([row('a', 1), row('b', 1)]);
    expect([
      await store.commitAll([row('a', 2), row('b', 2), row('c', 1)], entries(1, 2)),
      await store.commitAll([row('a', 3), row('b', 2), row('d', 1)], entries(3, 4)),
      await store.commitAll([row('a', 3), row('c', 1), row('d', 1)], entries(3, 4)),
      await store.commitAll([row('a', 3), row('d', 1)], entries(2, 3)),
    ]).toEqual([true, false, false, false]);
    expect(new Set(await store.read(['a', 'b', 'c', 'd']))).toEqual(
      new Set([row('a', 2), row('b', 2), row('c', 1)]),
    );
    expect(await store.readLedger(1, 10)).toEqual(entries(1, 2));
  });

  it('refuses a store that has lost its header', async () => {
    await kitWith().write('a', 'x');
    await queryDirectly(database.options, `DELETE FROM gdpr_keys WHERE id = 'store'`);
    expect((await failureOf(kitWith().keys.eraseSubject('a'))).code).toBe('GDPR-5004');
  });
});

describe('a SQLite key file', () => {
  it('is not written by a call that was given up while it waited for its turn', async () => {
    const engine = closedAfterwards(
      new TypeOrmCryptoEngine({ database: { type: 'better-sqlite3', database: ':memory:' } }),
    );
    await engine.open();
    const { store } = storeAccessOf(engine);
    const deadline = new AbortController();
    const first = store.read(['a']);
    const second = store.withSignal(deadline.signal).create([{ address: 'a', revision: 1, body: 'x' }]);
    deadline.abort(new Error('too late'));
    expect([(await failureOf(second)).message, await first, await store.read(['a'])]).toEqual([
      'too late',
      [],
      [],
    ]);
  });

  it.each([
    'journal_mode = DELETE',
    'journal_mode = WAL',
    'journal_mode = PERSIST',
    'locking_mode = EXCLUSIVE',
  ])('is private, and holds no byte of an erased key (%s)', async (pragma) => {
    const { options, folder, drop } = await createDatabase('sqlite');
    const database = { ...options, prepareDatabase: (opened) => opened.pragma(pragma) };
    const { engine, write, keys } = kitOn(new TypeOrmCryptoEngine({ database }));
    await engine.open();
    expect(statSync(options.database).mode & 0o077).toBe(0);
    const ids = Array.from({ length: 300 }, (_, id) => id);
    for (const id of ids) await write(id, 'x');
    const doomed = ids.filter((id) => id % 3 === 0);
    for (const id of doomed) await keys.rotate(id);
    const materials = (await engine.keys.readRecords(doomed.map(String))).flatMap((record) =>
      record.keys.map(({ material }) => material),
    );
    const remaining = () => {
      const files = readdirSync(folder).map((name) => readFileSync(join(folder, name), 'latin1'));
      return materials.filter((material) => files.some((file) => file.includes(material)));
    };
    expect(remaining()).toHaveLength(200);
    for (const id of doomed) await keys.eraseSubject(id);
    expect(remaining()).toEqual([]);
    await engine.close();
    await drop();
  });
});
