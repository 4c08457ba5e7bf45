import { randomUUID } from 'node:crypto';
import { Column, Entity, In, PrimaryColumn, PrimaryGeneratedColumn } from 'typeorm';
import { beforeEach, expect, it } from 'vitest';
import { DataSubjectId, PersonalData } from '../../lib/core';
import { describeOnEach } from '../support/databases';
import { Account, Customer, Purchase } from '../support/entities';
import { failureOf, gate } from '../support/kit';
import { useProtectedSource } from '../support/protected-source';

@Entity('visitor')
class Visitor {
  @PrimaryGeneratedColumn() @DataSubjectId() id: number;
  @Column('text', { nullable: true, default: null }) @PersonalData() name: string;
}

@Entity('visit')
class Visit {
  @PrimaryColumn('integer') @DataSubjectId({ prefix: 'visit-' }) id: number;
  @Column('text') state: string;
  @Column('text') @PersonalData() note: string;
}

const EIGHT = [...Array(8).keys()];

describeOnEach('writes at the same time', (dialect) => {
  const db = useProtectedSource(dialect, [Account, Customer, Purchase, Visit, Visitor]);
  const customers = () => db.repository(Customer);

  // The engine's own work at start-up must not be taken for a call's wait for keys.
  beforeEach(() => db.kit.engine.open().then(() => db.kit.engine.keys.hooks.drain()));

  /** Runs the work when the key store is next asked for something, and holds that answer back until it is done. */
  function whileWaitingForKeys(work: () => Promise<unknown>, method = 'read') {
    db.shared.around = async (name, call) => {
      if (name !== method) return call();
      db.shared.around = (_name, later) => later();
      await work();
      return call();
    };
  }

  it("keep the transaction's other writes when an upsert loses a race for its row", async () => {
    const id = randomUUID();
    await customers().insert({ id, name: 'canary old' });
    await db.source.transaction(async (manager) => {
      whileWaitingForKeys(async () => {
        await manager.query('INSERT INTO visitor (id) VALUES (7)');
        await db.source.query(`UPDATE customer SET code = 'contested'`);
      }, 'create');
      await manager.upsert(Customer, { code: 'contested', name: 'canary new' }, ['code']);
    });
    expect(await customers().find()).toMatchObject([{ id, name: 'canary new' }]);
    expect(await db.rows(Visitor)).toHaveLength(1);
  });

  it("leave another subject's row alone when it appears in an upsert's way", async () => {
    await customers().insert({ name: 'canary old' });
    whileWaitingForKeys(() => db.source.query(`UPDATE customer SET code = 'contested'`), 'create');
    const rows = ['free', 'contested'].map((code) => ({ id: randomUUID(), code, name: 'canary new' }));
    expect((await failureOf(customers().upsert(rows, ['code']))).code).toBe('GDPR-4103');
    expect(await customers().find()).toMatchObject([{ name: 'canary old' }]);
  });

  it("keep the transaction's other writes when an auto-increment insert gets no key", async () => {
    await db.source.transaction(async (manager) => {
      whileWaitingForKeys(async () => {
        await manager.query('INSERT INTO visitor (id) VALUES (70)');
        db.shared.around = () => Promise.reject(new Error('connection refused'));
        throw new Error('connection refused');
      }, 'create');
      expect((await failureOf(manager.insert(Visitor, [{ name: 'canary' }, { name: 'canary' }]))).code).toBe(
        'GDPR-5001',
      );
    });
    expect(await db.rows(Visitor)).toMatchObject([{ id: 70 }]);
  });

  it('give a row the right key when another writer takes the next id', async () => {
    whileWaitingForKeys(() => db.source.query('INSERT INTO visitor (name) VALUES (NULL)'), 'create');
    const { identifiers } = await db.repository(Visitor).insert({ name: 'canary' });
    expect(await db.repository(Visitor).findBy(identifiers[0])).toMatchObject([{ name: 'canary' }]);
    expect(await db.rows(Visitor)).toHaveLength(2);
  });

  it('update a row once, under its new key, when its subject changes meanwhile', async () => {
    const [a, b] = await customers().save([{ name: 'canary' }, { name: 'canary' }]);
    const purchases = db.repository(Purchase);
    await purchases.save([{ customer: a }, { customer: a }]);
    await db.restart().engine.open();
    await db.kit.engine.keys.hooks.drain();
    whileWaitingForKeys(() => db.source.query(`UPDATE purchase SET customer_id = '${b.id}' WHERE id = 2`));
    expect((await purchases.update({ id: In([1, 2]) }, { address: 'canary' })).affected).toBe(2);
    await db.kit.keys.eraseSubject(a.id);
    expect(await purchases.find({ order: { id: 'ASC' } })).toMatchObject([
      { address: '' },
      { address: 'canary' },
    ]);
  });

  it('lose nothing when an update fails while it waits for a key', async () => {
    const { id } = await customers().save({ name: 'canary' });
    await db.kit.keys.eraseSubject(id);
    const [asked, released] = [gate(), gate()];
    db.shared.around = (_method, call) => (asked.open(), released.opened.then(call));
    const update = customers()
      .update(id, { name: 'canary late' })
      .catch(({ code }) => code);
    await asked.opened;
    await db.source.query('INSERT INTO visitor (id) VALUES (1)');
    released.open();
    expect([await update, (await db.rows(Visitor)).length]).toEqual(['GDPR-6004', 1]);
  });

  it('share one transaction, with generated subjects and a default', async () => {
    await db.source.transaction((manager) =>
      Promise.all(EIGHT.map((at) => manager.save(Visitor, { name: `canary ${at}` }))),
    );
    expect((await db.repository(Visitor).find()).map(({ name }) => name).sort()).toEqual(
      EIGHT.map((at) => `canary ${at}`),
    );
  });

  it('let a subscriber write after the commit', async () => {
    db.source.subscribers.push({
      afterTransactionCommit: ({ manager }) =>
        db.source.subscribers.pop() && manager.insert(Visitor, { name: 'canary 2' }),
    });
    await db.repository(Visitor).save({ name: 'canary 1' });
    expect(await db.rows(Visitor)).toHaveLength(2);
  });

  it.each([
    ['different rows', String, 8],
    ['one new row', () => 'same', 1],
  ])('upsert %s', async (_name, codeOf, count) => {
    await Promise.all(EIGHT.map((at) => customers().upsert({ code: codeOf(at), name: 'canary' }, ['code'])));
    expect((await customers().find()).map(({ name }) => name)).toEqual(Array(count).fill('canary'));
  });

  const nextFree = (lock = '') =>
    `id = (SELECT id FROM (SELECT id FROM visit WHERE state = 'free' ORDER BY id LIMIT 1 ${lock}) head)`;
  const claim = (manager, where = nextFree()) =>
    manager.createQueryBuilder().update(Visit).set({ note: 'canary', state: 'taken' }).where(where).execute();
  const addVisits = (states: string[]) =>
    db.repository(Visit).insert(states.map((state, at) => ({ id: at + 1, state, note: 'canary old' })));
  const states = async () =>
    (await db.repository(Visit).find({ order: { id: 'ASC' } })).map(({ state }) => state);

  it('claim a row each in one transaction', async () => {
    const free = Array(12).fill('free');
    await addVisits(free);
    const results = await db.source.transaction((manager) => Promise.all(free.map(() => claim(manager))));
    expect(results.map(({ affected }) => affected)).toEqual(free.map(() => 1));
    expect(await states()).toEqual(free.map(() => 'taken'));
  });

  it.each([
    ['a limit', nextFree(), ['held', 'taken', 'free']],
    ['a plain condition', `state = 'free'`, ['held', 'taken', 'taken']],
  ])(
    'choose rows by %s again when the transaction changes them meanwhile',
    async (_name, where, expected) => {
      await addVisits(['free', 'free', 'held']);
      await db.restart().engine.open();
      await db.kit.engine.keys.hooks.drain();
      await db.source.transaction((manager) => {
        const state = () => `CASE id WHEN 1 THEN 'held' ELSE 'free' END`;
        whileWaitingForKeys(() => manager.update(Visit, [1, 3], { state }));
        return claim(manager, where);
      });
      expect(await states()).toEqual(expected);
    },
  );

  it('let a query subscriber update the table in the middle of an update', async () => {
    await addVisits(['free', 'free']);
    await db.source.transaction(async (manager) => {
      let nested;
      db.source.subscribers.push({
        afterQuery: ({ query }) =>
          query.includes('LIMIT 1') && db.source.subscribers.pop() && (nested = claim(manager)),
      });
      await claim(manager);
      // TypeORM 0.3 does not wait for a query subscriber on every database.
      await nested;
    });
    expect(await states()).toEqual(['taken', 'taken']);
  });

  it('write nothing after their transaction was rolled back', async () => {
    await addVisits(['free', 'free', 'free']);
    const runner = db.source.createQueryRunner();
    await runner.startTransaction();
    const claims = [1, 2, 3].map(() => claim(runner.manager));
    const settled = Promise.allSettled(claims);
    await claims[0];
    await runner.rollbackTransaction();
    await settled;
    await runner.release();
    expect(await states()).toEqual(['free', 'free', 'free']);
  });

  if (dialect === 'mariadb' || dialect === 'mysql') {
    it('refuse SKIP LOCKED outside a transaction, and work in both ways that the error names', async () => {
      await addVisits(['free', 'free', 'free', 'free']);
      const skipping = nextFree('FOR UPDATE SKIP LOCKED');
      expect((await failureOf(claim(db.source.manager, skipping))).message).toMatch(/Remove SKIP LOCKED/);
      expect(await states()).not.toContain('taken');
      await db.source.transaction((manager) => claim(manager, skipping));
      await Promise.all([1, 2, 3].map(() => claim(db.source.manager, nextFree('FOR UPDATE'))));
      expect(await states()).not.toContain('free');
    });
  }

  if (dialect !== 'postgres') {
    it('say what is left of a failed update of several batches, sooner than undo another write', async () => {
      await customers().insert({ name: 'canary' });
      const [customer] = await customers().find();
      await db.repository(Purchase).insert(Array.from({ length: 1001 }, () => ({ customer })));
      let batches = 0;
      const error = await db.source.transaction((manager) => {
        // Not a subscriber, since TypeORM 0.3 does not wait for one before a query on SQLite.
        const runner: any = manager.queryRunner;
        const query = runner.query.bind(runner);
        runner.query = async (sql: string, ...rest: unknown[]) => {
          if (!sql.startsWith('UPDATE') || ++batches !== 2) return query(sql, ...rest);
          await manager.query('INSERT INTO visitor (id) VALUES (7)');
          throw new Error('The second batch fails.');
        };
        return failureOf(manager.update(Purchase, { customer: { id: customer.id } }, { address: 'canary' }));
      });
      expect([error.message, await db.rows(Visitor)]).toMatchObject([
        expect.stringMatching(/had 1000 rows updated/),
        [{ id: 7 }],
      ]);
    });
  }

  if (dialect === 'postgres') {
    it.each<[string, () => Promise<unknown>]>([
      [
        'a change of a unique value',
        () => db.repository(Account).update({ nick: 'n' }, { email: 'canary 2' }),
      ],
      ['an erasure', () => db.kit.keys.eraseSubject('a')],
    ])('hold no lock while %s waits for a stronger one', async (_name, change) => {
      await db.repository(Account).insert({ id: 'a', email: 'canary', nick: 'n' });
      let changing;
      await db.source.transaction(async (manager) => {
        // This is the lock that a foreign key takes.
        await manager.query('SELECT 1 FROM account FOR KEY SHARE');
        changing = change();
        const waiting = `SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'`;
        await expect.poll(() => db.source.query(waiting), { timeout: 20_000 }).not.toHaveLength(0);
        await manager.query('SELECT 1 FROM account FOR NO KEY UPDATE NOWAIT');
      });
      await changing;
      expect(await db.repository(Account).countBy({ email: 'canary' })).toBe(0);
    });

    it('take no stronger lock than the update itself', async () => {
      const { id } = await customers().save({ name: 'canary' });
      const inserted = [gate(), gate()];
      const buy = (at: number) =>
        db.source.transaction(async (manager) => {
          await manager.insert(Purchase, { customer: { id } });
          inserted[at].open();
          await inserted[1 - at].opened;
          return (await manager.update(Customer, id, { city: 'canary' })).affected;
        });
      expect(await Promise.all([buy(0), buy(1)])).toEqual([1, 1]);
    });
  }
});
