import pg from 'pg';
import { expect, it, onTestFinished } from 'vitest';
import { SqlCryptoEngine } from '../../lib/engines/sql';
import { TypeOrmCryptoEngine } from '../../lib/typeorm';
import { createDatabase, describeOnEach, queryDirectly } from '../support/databases';
import { closedAfterwards, failureOf, kitOn } from '../support/kit';
import { describeWith } from '../support/needs';
import { poolAt } from '../support/pools.cjs';
import { startPostgres } from '../support/postgres';
import { startProxy } from '../support/proxy';

function kitOver(pool, options = {}) {
  onTestFinished(() => pool.end());
  return kitOn(new SqlCryptoEngine({ pool, maxStalenessMs: 0, ...options }));
}

async function databaseOf(dialect) {
  const database = await createDatabase(dialect);
  onTestFinished(database.drop);
  return database;
}

const codeOf = (work: Promise<unknown>) => work.catch(({ code }) => code);
const eventually = { timeout: 30_000 };

describeWith('initdb', 'a PostgreSQL server', () => {
  it('can restart under a pool that has no error listener', async () => {
    const server = await startPostgres();
    const pool = new pg.Pool({ connectionString: server.url });
    const { write, read } = kitOver(pool);
    const stored = await write('a', 'x');
    // What the pool does when it loses an idle connection. With no listener, that throws.
    expect(() => pool.emit('error', new Error('connection lost'))).not.toThrow();
    await server.restart('cleanly');
    await expect.poll(() => read('a', stored), eventually).toBe('x');
  });

  it('keeps new keys and erasures through a crash, although synchronous_commit is off', async () => {
    const server = await startPostgres(['synchronous_commit=off', 'wal_writer_delay=10s']);
    const pool = poolAt(server.url);
    const { write, keys } = kitOver(pool);
    const readAfterCrash = async (id: string, stored: string) => {
      await server.restart('after a crash');
      return codeOf(kitOver(poolAt(server.url)).read(id, stored));
    };
    const stored = await write('a', 'x');
    expect((await pool.query('SHOW synchronous_commit')).rows).toEqual([{ synchronous_commit: 'off' }]);
    expect(await readAfterCrash('a', stored)).toBe('x');
    await keys.eraseSubject('a');
    expect(await readAfterCrash('a', stored)).toBe('[erased]');
  });

  it('is out of order for as long as its address leads to a standby', async () => {
    const primary = await startPostgres();
    const proxy = await startProxy(primary.url);
    onTestFinished(proxy.close);
    const { write, read, engine } = kitOver(poolAt(proxy.url));
    const stored = await write('a', 'x');
    const standby = await startPostgres(['recovery_min_apply_delay=1h'], primary.url);
    await kitOver(poolAt(primary.url)).keys.eraseSubject('a');
    proxy.switchTo(standby.url);
    await expect
      .poll(() => engine.health(), eventually)
      .toMatchObject({ message: expect.stringMatching(/standby/) });
    expect(await codeOf(read('a', stored))).toBe('GDPR-5001');
    proxy.switchTo(primary.url);
    await expect.poll(() => read('a', stored), eventually).toBe('[erased]');
  });
});

describeOnEach(
  'a key database',
  (dialect) => {
    it('gets no key of another store that a new connection leads to', async () => {
      const [own, other] = [await databaseOf(dialect), await databaseOf(dialect)];
      await kitOver(poolAt(other.url)).engine.open();
      const pool = poolAt(own.url);
      // No look at the ledger is due, so only the connection's check can notice.
      const { write, read } = kitOver(pool, { maxStalenessMs: 600_000 });
      await write('a', 'x');
      const [driverPool, method] = dialect === 'postgres' ? [pool, 'connect'] : [pool.pool, 'getConnection'];
      const astray = poolAt(other.url);
      onTestFinished(() => astray.end());
      driverPool[method] = (...args) => (astray.pool ?? astray)[method](...args);
      expect((await failureOf(write('b', 'y'))).message).toMatch(/5004.*emptied or replaced/);
      expect(await queryDirectly(other.options, 'SELECT id FROM gdpr_keys')).toEqual([{ id: 'store' }]);
      delete driverPool[method];
      expect(await read('b', await write('b', 'y'))).toBe('y');
    });

    it("is the master of TypeORM's replication, unless version 0.1 has put keys where the url leads", async () => {
      const [master, unusedMaster, atUrl] = await Promise.all([1, 2, 3].map(() => databaseOf(dialect)));
      const kitWith = (database) => kitOn(closedAfterwards(new TypeOrmCryptoEngine({ database })));
      const replicated = (url: string) => {
        const { hostname: host, port, username, password, pathname } = new URL(url);
        const master = {
          host,
          port: Number(port) || undefined,
          username,
          password,
          database: pathname.slice(1),
        };
        return kitWith({ ...atUrl.options, replication: { master, slaves: [{ url: atUrl.url }] } });
      };
      const onMaster = await replicated(master.url).write('a', 'x');
      expect(await kitWith(master.options).read('a', onMaster)).toBe('x');
      const older = await kitWith(atUrl.options).write('a', 'y');
      expect(await replicated(unusedMaster.url).read('a', older)).toBe('y');
      expect(await replicated(master.url).read('a', onMaster)).toBe('x');
    });
  },
  ['postgres', 'mariadb'],
);
