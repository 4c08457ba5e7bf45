import { Column, DataSource, Entity, PrimaryGeneratedColumn } from 'typeorm';
import { beforeEach, expect, it, onTestFinished } from 'vitest';
import { DataSubjectId, PersonalData } from '../../lib/core';
import { protectDataSource, TypeOrmCryptoEngine } from '../../lib/typeorm';
import { createDatabase, queryDirectly, type TestDatabase } from '../support/databases';
import { closedAfterwards, failureOf, kitOn } from '../support/kit';
import { describeWith } from '../support/needs';
import { startPgBouncer } from '../support/postgres';

@Entity()
class Member {
  @PrimaryGeneratedColumn() @DataSubjectId() id: number;
  @Column('text') @PersonalData() name: string;
}

describeWith(['postgres', 'pgbouncer'], 'behind PgBouncer in transaction mode', () => {
  let database: TestDatabase;
  beforeEach(async () => {
    database = await createDatabase('postgres');
    onTestFinished(database.drop);
    await queryDirectly(database.options, 'CREATE TABLE member (id serial PRIMARY KEY, name text NOT NULL)');
  });

  /** An instance that keeps its keys beside its data, and has not yet connected to them. */
  async function instanceAt(url: string) {
    const source = await new DataSource({ type: 'postgres', url, entities: [Member] }).initialize();
    onTestFinished(() => source.destroy());
    const kit = kitOn(closedAfterwards(new TypeOrmCryptoEngine({ database: source, timeoutMs: 30_000 })));
    return { ...kit, source: protectDataSource(source, kit.encrypter) };
  }

  const openTransactions = () =>
    queryDirectly(
      database.options,
      `SELECT backend_xmin FROM pg_stat_activity WHERE datname = current_database() AND state = 'idle in transaction'`,
    );

  it.each([
    { instances: 3, poolSize: 8 },
    { instances: 12, poolSize: 6 },
  ])(
    '60 sign-ups at once succeed on $instances instances and $poolSize connections',
    async ({ instances, poolSize }) => {
      const url = await startPgBouncer(database.url, poolSize);
      const all = await Promise.all(Array.from({ length: instances }, () => instanceAt(url)));
      const signUp = (index: number) =>
        all[index % instances].source.transaction('REPEATABLE READ', async (manager) => {
          const { id } = await manager.save(Member, { name: `member ${index}` });
          const [{ transaction_isolation }] = await manager.query('SHOW transaction_isolation');
          return [(await manager.findOneBy(Member, { id })).name, transaction_isolation];
        });
      const indexes = [...Array(60).keys()];
      expect(await Promise.all(indexes.map(signUp))).toEqual(
        indexes.map((index) => [`member ${index}`, 'repeatable read']),
      );
      expect(await (await instanceAt(database.url)).source.manager.find(Member)).toHaveLength(60);
      await expect.poll(openTransactions, { timeout: 30_000 }).toEqual([]);
    },
  );

  it('commits keys and erasures at once on the connection that it keeps, which holds no snapshot', async () => {
    const { source, write, keys } = await instanceAt(await startPgBouncer(database.url, 2));
    const direct = await instanceAt(database.url);
    const abandoned = source.transaction(async () => {
      const stored = [await write('a', 'x'), await write('b', 'y')];
      await keys.eraseSubject('b');
      expect([await direct.read('a', stored[0]), await direct.read('b', stored[1])]).toEqual([
        'x',
        '[erased]',
      ]);
      expect(await openTransactions()).toEqual([{ backend_xmin: null }, { backend_xmin: null }]);
      throw new Error('rolled back');
    });
    expect((await failureOf(abandoned)).message).toBe('rolled back');
  });

  it("leaves no setting on the server's connection", async () => {
    const { source, write, keys } = await instanceAt(await startPgBouncer(database.url, 1));
    await write('a', 'x');
    await keys.eraseSubject('a');
    expect(
      await source.query(`SELECT name FROM pg_settings WHERE source = 'session' AND name LIKE '%timeout'`),
    ).toEqual([]);
  });

  it('keeps no connection where there is no pooler', async () => {
    const { source } = await instanceAt(database.url);
    await source.transaction(async (manager) => {
      await manager.save(Member, { name: 'x' });
      expect(await openTransactions()).toHaveLength(1);
    });
  });
});
