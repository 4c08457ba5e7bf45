import { setTimeout as sleep } from 'node:timers/promises';
import { DataSource } from 'typeorm';
import { beforeEach, expect, it, onTestFinished } from 'vitest';
import { storeAccessOf } from '../../lib/core/spi';
import { SqlCryptoEngine } from '../../lib/engines/sql';
import { TypeOrmCryptoEngine } from '../../lib/typeorm';
import { createDatabase, describeOnEach, queryDirectly, type TestDatabase } from '../support/databases';
import { closedAfterwards, failureOf, kitOn } from '../support/kit';
import { poolAt } from '../support/pools.cjs';
import { startProxy } from '../support/proxy';

const timeoutMs = 600;
/** Shorter than any time-out that the servers have by default. */
const eventually = { timeout: 30_000 };

describeOnEach(
  'a deadline',
  (dialect) => {
    let database: TestDatabase, proxy: Awaited<ReturnType<typeof startProxy>>;
    beforeEach(async () => {
      database = await createDatabase(dialect);
      onTestFinished(database.drop);
      proxy = await startProxy(database.url, dialect === 'postgres' ? 5432 : 3306);
      onTestFinished(proxy.close);
    });

    async function kitAt(url: string, options = {}, pool = poolAt(url)) {
      onTestFinished(() => void pool.end().catch(() => undefined));
      const kit = kitOn(new SqlCryptoEngine({ pool, timeoutMs, maxStalenessMs: 60_000, ...options }));
      await expect.poll(() => kit.write('first', 'x'), eventually).toBeDefined();
      return { ...kit, pool };
    }

    it('leaves nothing in the pool while the server hangs, and needs no restart afterwards', async () => {
      const { write, pool } = await kitAt(proxy.url);
      proxy.hang();
      const failures = [];
      for (let id = 0; id < 60; id++, await sleep(5)) failures.push(failureOf(write(id, 'x')));
      expect(new Set((await Promise.all(failures)).map(({ code }) => code))).toEqual(new Set(['GDPR-5001']));
      expect(pool.waitingCount ?? pool.pool._connectionQueue.length).toBe(0);
      proxy.resume();
      await expect.poll(() => write('later', 'x'), eventually).toBeDefined();
      expect(await queryDirectly(database.options, 'SELECT id FROM gdpr_keys')).toHaveLength(3);
    });

    it('ends statements that wait for a lock on the server too', async () => {
      const { write, keys } = await kitAt(database.url);
      const admin = await new DataSource(database.options).initialize();
      onTestFinished(() => admin.destroy());
      const blocker = admin.createQueryRunner();
      await blocker.startTransaction();
      await blocker.query(
        dialect === 'postgres' ? 'LOCK gdpr_keys IN SHARE MODE' : 'SELECT * FROM gdpr_keys FOR UPDATE',
      );
      await Promise.all([write('b', 'x'), keys.eraseSubject('first')].map(failureOf));
      const waiting =
        dialect === 'postgres'
          ? `SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'`
          : `SELECT 1 FROM information_schema.processlist WHERE db = DATABASE() AND info LIKE '%gdpr_keys%' AND id <> CONNECTION_ID()`;
      await expect.poll(() => admin.query(waiting), eventually).toEqual([]);
      await blocker.rollbackTransaction();
      await blocker.release();
      expect(await queryDirectly(database.options, 'SELECT id FROM gdpr_keys')).toHaveLength(2);
    });

    it('frees the ledger from an eraser that fell silent in its transaction', async () => {
      const [lost, healthy] = [await kitAt(proxy.url, { maxStalenessMs: 0 }), await kitAt(database.url)];
      proxy.fallSilentAfter(/INSERT .*gdpr_ledger/);
      await failureOf(lost.keys.eraseSubject('a'));
      await expect.poll(() => healthy.keys.eraseSubject('b'), eventually).toBeDefined();
      expect([await healthy.keys.isErased('a'), (await healthy.keys.verifyLedger()).valid]).toEqual([
        false,
        true,
      ]);
    });

    it('gives up a start that hangs after the connection was made', async () => {
      proxy.fallSilentAfter(/version\(\)/i);
      const engine = closedAfterwards(
        new TypeOrmCryptoEngine({ database: { ...database.options, url: proxy.url }, timeoutMs }),
      );
      await failureOf(engine.open());
      proxy.fallSilentAfter(undefined);
      proxy.resume();
      await expect.poll(async () => (await engine.health()).status, eventually).toBe('up');
    });

    it('adds no round trip to a look-up or to the creation of a key', async () => {
      const { engine } = await kitAt(proxy.url, { timeoutMs: 10_000 });
      const { store } = storeAccessOf(engine);
      const row = { address: 'a', revision: 1, body: 'x' };
      await store.read(['a']);
      const before = proxy.counts.roundTrips;
      await store.create([row]);
      expect([await store.read(['a']), proxy.counts.roundTrips - before]).toEqual([[row], 2]);
    });

    if (dialect === 'postgres') {
      it("works with the driver's own pipeline mode, which takes no custom query", async () => {
        const pool = poolAt(database.url);
        pool.options.pipeline = true;
        const { write, read, keys } = await kitAt(database.url, { timeoutMs: 10_000 }, pool);
        const stored = await write('a', 'x');
        await keys.eraseSubject('a');
        expect(await read('a', stored)).toBe('[erased]');
      });
    }
  },
  ['postgres', 'mariadb', 'mysql'],
);
