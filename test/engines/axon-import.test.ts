import { randomBytes } from 'node:crypto';
import { afterAll, beforeAll, expect, it, onTestFinished } from 'vitest';
import { importAxonKeys } from '../../lib/core/spi';
import { VaultCryptoEngine } from '../../lib/engines/vault';
import { TypeOrmCryptoEngine } from '../../lib/typeorm';
import { createDatabase, describeOnEach, dumpOf, queryDirectly } from '../support/databases';
import { CIPHERTEXT, closedAfterwards, kitOn } from '../support/kit';
import { notes, wrappableStore } from '../support/kms/kit';
import { describeOnEachVault, type TestVault } from '../support/vault/server';

const MASTER = '01'.repeat(32);
const NOTHING = { read: 0, imported: 0, present: 0, erased: 0, unusable: 0, ambiguous: 0 };
const newKey = (bytes = 32) => randomBytes(bytes).toString('base64');

async function javaTable(dialect) {
  const { options, drop } = await createDatabase(dialect);
  onTestFinished(drop);
  const query = (sql: string) => queryDirectly(options, sql);
  await query('CREATE TABLE axoniq_gdpr_keys (key_id VARCHAR(255) PRIMARY KEY, secret_key VARCHAR(255))');
  const engineWith = (more) =>
    kitOn(closedAfterwards(new TypeOrmCryptoEngine({ database: options, ...more })));
  return { options, query, engineWith, java: engineWith({ layout: 'axon', table: 'axoniq_gdpr_keys' }) };
}

describeOnEach('importing an Axon table', (dialect) => {
  it('brings every key into the default layout, wrapped and under no clear id', async () => {
    const { options, query, engineWith, java } = await javaTable(dialect);
    const stored = await java.encrypter.encrypt([...notes(1300, 'canary-'), ...notes(1300, 'Zoë_')]);
    const gone = await java.write('gone', 'x');
    await java.keys.eraseSubject('gone');
    const [{ secret_key: someKey }] = await query('SELECT secret_key FROM axoniq_gdpr_keys LIMIT 1');

    const { engine, encrypter, read, write } = engineWith({ masterKey: MASTER });
    expect(await importAxonKeys(java.engine, engine)).toEqual({ ...NOTHING, read: 2600, imported: 2600 });
    await query('DROP TABLE axoniq_gdpr_keys');
    expect((await encrypter.decrypt(stored)).filter(({ text }) => text === 'x')).toHaveLength(2600);
    expect([await read('gone', gone), await write('canary-0', 'x')]).toEqual([
      '[erased]',
      expect.stringMatching(CIPHERTEXT),
    ]);
    const dump = await dumpOf(options);
    expect([dump.includes('canary'), dump.includes(someKey)]).toEqual([false, false]);
  });
});

describeOnEach(
  'importing into a store that is in use',
  (dialect) => {
    it('adds to live subjects, revives nobody, and can be repeated', async () => {
      const { java } = await javaTable(dialect);
      const ids = ['new', 'live', 'held', 'erased', 'reinstated'];
      const old = await Promise.all(ids.map((id) => java.write(id, 'old')));
      const store = wrappableStore();
      const { engine, keys, read, write } = store.instance(MASTER);
      const recent = await write('live', 'recent');
      const [own] = store.bodyAt(engine.keys.header.addressOf('live')).keys;
      await keys.hold('held', { reason: 'case' });
      for (const id of ['erased', 'reinstated']) await keys.eraseSubject(id);
      await keys.reinstate('reinstated');

      const expected = { ...NOTHING, read: 5, imported: 3, erased: 2 };
      const rows = new Map(store.inner.rows);
      const operator = store.instance(MASTER).engine;
      expect(await importAxonKeys(java.engine, operator, { dryRun: true })).toEqual(expected);
      expect(store.inner.rows).toEqual(rows);
      expect(await importAxonKeys(java.engine, operator)).toEqual(expected);
      expect(await importAxonKeys(java.engine, operator)).toEqual({ ...expected, imported: 0, present: 3 });

      expect(await Promise.all(ids.map((id, at) => read(id, old[at])))).toEqual([
        'old',
        'old',
        'old',
        '[erased]',
        '[erased]',
      ]);
      expect(store.bodyAt(engine.keys.header.addressOf('live')).keys.at(-1)).toEqual(own);
      expect((await keys.statusOf('held')).holds).toHaveLength(1);
      await keys.eraseSubject('live');
      expect([await read('live', old[1]), await read('live', recent)]).toEqual(['[erased]', '[erased]']);
    });

    it('loses to an erasure that comes between its read and its write', async () => {
      const { java } = await javaTable(dialect);
      const old = await java.write('a', 'old');
      const store = wrappableStore();
      const [operator, running] = [store.instance(MASTER), store.instance(MASTER)];
      await running.engine.open();
      store.around = async (method, call) => {
        if (method === 'create') await running.keys.eraseSubject('a');
        return call();
      };
      expect(await importAxonKeys(java.engine, operator.engine)).toEqual({ ...NOTHING, read: 1, erased: 1 });
      expect(await operator.read('a', old)).toBe('[erased]');
    });

    it('counts rows that hold no key, and joins the spellings of one UUID', async () => {
      const { java, query } = await javaTable(dialect);
      const uuid = 'ABCDEF00-0000-4000-8000-000000000000';
      const rows = [
        `('', '${newKey()}')`,
        `('short', '${newKey(5)}')`,
        `('null', NULL)`,
        `('${uuid}', '${newKey(16)}')`,
      ];
      await query(`INSERT INTO axoniq_gdpr_keys VALUES ${rows}, ('${uuid.toLowerCase()}', '${newKey(24)}')`);
      const store = wrappableStore();
      const { engine } = store.instance();
      expect(await importAxonKeys(java.engine, engine)).toEqual({
        ...NOTHING,
        read: 5,
        imported: 2,
        unusable: 3,
      });
      expect(store.bodyAt(engine.keys.header.addressOf(uuid.toLowerCase())).keys).toHaveLength(2);
    });

    it('refuses engines with the wrong layouts', async () => {
      const { java } = await javaTable(dialect);
      await expect(importAxonKeys(kitOn().engine, kitOn().engine)).rejects.toThrow(
        /from needs layout: 'axon'/,
      );
      await expect(importAxonKeys(java.engine, java.engine)).rejects.toThrow(/must have the default layout/);
    });
  },
  ['sqlite'],
);

describeOnEachVault('importing Axon secrets', (open) => {
  let vault: TestVault;
  beforeAll(async () => void (vault = await open()));
  afterAll(() => vault.close());

  async function javaMount(version: '1' | '2', prefix: string) {
    const { address, token } = vault;
    const mount = await vault.mount(version);
    const java = kitOn(
      closedAfterwards(
        new VaultCryptoEngine({ address, token, mount, prefix, layout: 'axon', allowUnsafeKvV1: true }),
      ),
    );
    const put = (path: string) =>
      vault.call('POST', `${mount}/${version === '2' ? 'data/' : ''}${path}`, { data: { key: newKey() } });
    return { java, put, mount };
  }

  it.each([
    ['2', 'java/'],
    ['2', 'java/key-'],
    ['1', 'key-'],
  ] as const)('finds all ids on KV v%s under %s', async (version, prefix) => {
    const { java, put } = await javaMount(version, prefix);
    await put('other');
    await put(`${prefix}from-java`);
    const ids = ['from-java', 'a/b/c', 'a b', 'c+d', '100%#?', 'Zoë'];
    const stored = await Promise.all(ids.map((id) => java.write(id, 'x')));
    const { engine, read } = kitOn();
    expect(await importAxonKeys(java.engine, engine)).toEqual({ ...NOTHING, read: 6, imported: 6 });
    expect(await Promise.all(ids.map((id, at) => read(id, stored[at])))).toEqual(ids.map(() => 'x'));
  });

  it.each([
    ['plus', 'a+b'],
    ['space', 'a b'],
  ] as const)('asks whether a plus sign is a %s, and passes over a deleted secret', async (plus, id) => {
    const { java, put, mount } = await javaMount('2', 'java/');
    await put('java/a+b');
    await put('java/deleted');
    await vault.call('DELETE', `${mount}/data/java/deleted`);
    const { engine, read } = kitOn();
    expect(await importAxonKeys(java.engine, engine)).toEqual({ ...NOTHING, read: 1, ambiguous: 1 });
    await importAxonKeys(java.engine, engine, { plus });
    expect(await read(id, await java.write(id, 'x'))).toBe('x');
  });
});
