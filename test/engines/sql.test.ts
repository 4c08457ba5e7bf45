import pg from 'pg';
import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, it } from 'vitest';
import { keyStoreSchema, SqlCryptoEngine } from '../../lib/engines/sql';
import { conformanceChecks } from '../../lib/testing';
import { TypeOrmCryptoEngine } from '../../lib/typeorm';
import {
  createDatabase,
  describeOnEach,
  dumpOf,
  queryDirectly,
  type TestDatabase,
} from '../support/databases';
import { failureOf, kitOn } from '../support/kit';
import { poolAt } from '../support/pools.cjs';
import { startProxy } from '../support/proxy';
import { raceTwoProcesses } from '../support/workers';

const SERVERS = ['postgres', 'mariadb', 'mysql'] as const;

for (const layout of ['default', 'axon'] as const) {
  describeOnEach(
    `SqlCryptoEngine in the ${layout} layout`,
    (dialect) => {
      let database: TestDatabase, proxy, pool;
      beforeAll(async () => {
        database = await createDatabase(dialect);
        proxy = await startProxy(database.url, dialect === 'postgres' ? 5432 : 3306);
        pool = poolAt(proxy.url);
      });
      afterAll(async () => {
        await pool.end();
        await proxy.close();
        await database.drop();
      });
      const createEngine = (options) => new SqlCryptoEngine({ ...options, pool, layout });
      for (const { name, run } of conformanceChecks({ createEngine, layout, startOutage: () => proxy.cut() }))
        it(name, run);
    },
    SERVERS,
  );
}

describeOnEach(
  'SqlCryptoEngine',
  (dialect) => {
    let database: TestDatabase, pool;
    beforeEach(async () => {
      database = await createDatabase(dialect);
      pool = poolAt(database.url);
    });
    afterEach(async () => {
      await pool.end();
      await database.drop();
    });

    it('keeps every value of 50 first writers in two processes', () =>
      raceTwoProcesses(
        ['sql', 'SqlCryptoEngine', { pool: database.url }],
        kitOn(new SqlCryptoEngine({ pool })).read,
      ));

    it('shares its tables with the TypeORM engine, and keeps no id in them', async () => {
      const [plain, typeorm] = [
        kitOn(new SqlCryptoEngine({ pool })),
        kitOn(new TypeOrmCryptoEngine({ database: database.options })),
      ];
      const stored = await plain.write('canary@example.com', 'x');
      expect(await typeorm.read('canary@example.com', stored)).toBe('x');
      await typeorm.keys.eraseSubject('canary@example.com');
      await typeorm.engine.close();
      expect(await plain.keys.isErased('canary@example.com')).toBe(true);
      expect(await dumpOf(database.options)).not.toContain('canary');
    });

    it('quotes the names that it is given, and leaves tables to a migration on request', async () => {
      const table = {
        name: 'odd "name`; --',
        ledger: 'order',
        columns: { id: 'select', revision: 'a b', body: "it's" },
      };
      const { write, read, keys } = kitOn(new SqlCryptoEngine({ pool, table, createTables: false }));
      expect((await failureOf(write('a', 'x'))).message).toMatch(/5005.*Run the key store's migration/);
      for (const sql of keyStoreSchema(dialect === 'postgres' ? 'postgres' : 'mysql', { table }))
        await pool.query(sql);
      const stored = await write('a', 'x');
      await keys.eraseSubject('a');
      expect(await read('a', stored)).toBe('[erased]');
    });

    it("works beside a Java application's table", async () => {
      const key = 'AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8=';
      await pool.query(
        'CREATE TABLE axoniq_gdpr_keys (key_id VARCHAR(255) PRIMARY KEY, secret_key VARCHAR(255))',
      );
      await pool.query(`INSERT INTO axoniq_gdpr_keys VALUES ('java', '${key}')`);
      const { write, read, keys } = kitOn(
        new SqlCryptoEngine({ pool, layout: 'axon', table: 'axoniq_gdpr_keys' }),
      );
      expect(await read('java', 'CAEVBAMCARoQA8fRow/D2fT/YwNAiLL5QSGF1KZdQX2FJyll6EXZgwe3kA==')).toBe(
        'John Doe',
      );
      expect(await write('node', 'x')).toMatch(/^CAE/);
      await keys.deleteKey('java');
      expect(await queryDirectly(database.options, 'SELECT * FROM axoniq_gdpr_keys')).toEqual([
        { key_id: 'node', secret_key: expect.stringMatching(/^[\w+/]{43}=$/) },
      ]);
      expect((await failureOf(keys.rotate('node'))).code).toBe('GDPR-4010');
      if (dialect !== 'postgres')
        expect((await failureOf(write('NODE', 'x'))).message).toMatch(/binary collation/);
    });
  },
  SERVERS,
);

describe('SqlCryptoEngine', () => {
  it('refuses a single connection', () => {
    expect(() => new SqlCryptoEngine({ pool: new pg.Client() })).toThrow(/must be a pg Pool/);
  });
});
