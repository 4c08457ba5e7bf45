// Opens what a release has stored. Nothing writes these fixtures: a later format gets a folder of its own.
import { readFileSync } from 'node:fs';
import { DataSource } from 'typeorm';
import { describe, expect, it, onTestFinished } from 'vitest';
import { type CryptoEngine, FieldEncryptingSerializer, PassphraseMasterKey } from '../../lib/core';
import { Pkcs11CryptoEngine, Pkcs11MasterKey } from '../../lib/engines/pkcs11';
import { VaultCryptoEngine, VaultTransitMasterKey } from '../../lib/engines/vault';
import { protectDataSource, TypeOrmCryptoEngine } from '../../lib/typeorm';
import { createDatabase, describeOnEach, type Dialect } from '../support/databases';
import { closedAfterwards, kitOn, listOf } from '../support/kit';
import { describeWith } from '../support/needs';
import { createToken } from '../support/softhsm';
import { openVault } from '../support/vault/server';
import { dossierOf, IDS, MASTER_KEY, Member, PASSPHRASE } from './frozen-model';

const FOLDER = 'test/fixtures/format-2';
const [fields, sql, pkcs11, kv] = ['fields', 'sql', 'pkcs11', 'vault'].map((name) =>
  JSON.parse(readFileSync(`${FOLDER}/${name}.json`, 'utf8')),
);

async function sqlEngine(dialect: Dialect, store: string, options = {}) {
  const database = await createDatabase(dialect);
  const source = await new DataSource(database.options).initialize();
  for (const statement of sql.schema[dialect === 'mysql' ? 'mariadb' : dialect])
    await source.query(statement);
  for (const [table, rows] of Object.entries<any>(sql.stores[store].tables))
    await source.createQueryBuilder().insert().into(table).values(rows).execute();
  await source.destroy();
  onTestFinished(database.drop);
  return closedAfterwards(new TypeOrmCryptoEngine({ database: database.options, ...options }));
}

async function expectWhole(engine: CryptoEngine, { values, ledger }) {
  const { read, keys } = kitOn(engine);
  const readAll = () => Promise.all(values.map(([id, stored]) => read(id, stored)));
  const others = ['before rotation', 'after rotation', '[erased]', '[erased]', 'back'];
  expect(await readAll()).toEqual(['live', ...others]);
  expect(await listOf(keys.exportErasures())).toEqual(ledger);
  expect(await keys.replayErasures(ledger)).toEqual({ records: ledger.length, applied: 0 });

  expect((await keys.eraseSubject('live')).keys[0].outcome).toBe('destroyed');
  expect(await readAll()).toEqual(['[erased]', ...others]);
  expect(await keys.verifyLedger(ledger.at(-1))).toMatchObject({ valid: true, records: ledger.length + 1 });
}

describeOnEach('frozen key tables', (dialect) => {
  it.each([
    ['plain', undefined],
    ['local', MASTER_KEY],
    ['passphrase', new PassphraseMasterKey(PASSPHRASE)],
  ])('open (%s)', async (store, masterKey) =>
    expectWhole(await sqlEngine(dialect, store, { masterKey }), sql.stores[store]),
  );
});

describe.each([true, false])('frozen ciphertexts (native: %s)', (native) => {
  it.each(['default', 'axon'])('give every kind of field in the %s format', async (format) => {
    const serializer = new FieldEncryptingSerializer(await sqlEngine('sqlite', 'plain', { native }));
    expect(await serializer.deserialize(fields[format].kept)).toEqual(dossierOf(format, 'kept'));
    expect(await serializer.deserialize(fields[format].erased)).toMatchObject({
      ...{ text: '', bytes: null, layered: '', street: { name: '' }, mixed: null },
      ...{ card: '****9010', born: new Date('1984-01-01') },
    });
  });
});

it('finds the frozen key of each spelling of an id', async () => {
  const { read } = kitOn(await sqlEngine('sqlite', 'plain'));
  for (const [at, id] of IDS.entries()) expect(await read(id, fields.byId[at])).toBe('found');
});

it('finds a row by its frozen blind indexes', async () => {
  const source = new DataSource({
    type: 'better-sqlite3',
    database: ':memory:',
    entities: [Member],
    synchronize: true,
  });
  await protectDataSource(source, kitOn(await sqlEngine('sqlite', 'plain')).encrypter).initialize();
  onTestFinished(() => source.destroy());
  const columns = Object.keys(fields.member);
  await source.query(
    `INSERT INTO frozen_member (${columns}) VALUES (${columns.map(() => '?')})`,
    Object.values(fields.member),
  );
  expect(
    await source.manager.findBy(Member, { email: ' STRASSE zoe\u0308@example.com', code: 'Ab' }),
  ).toEqual([{ id: 1, email: 'Straße  Zoë@example.com', code: 'Ab' }]);
});

describe('frozen Vault data', () => {
  async function mounted(kind: '2' | 'transit') {
    const vault = await openVault();
    onTestFinished(vault.close);
    return {
      call: vault.call,
      options: { address: vault.address, token: vault.token, mount: await vault.mount(kind) },
    };
  }

  it('opens as a key store', async () => {
    const { call, options } = await mounted('2');
    for (const { path, version, data } of kv.secrets)
      for (let at = 0; at < version; at++) await call('POST', `${options.mount}/data/${path}`, { data });
    await expectWhole(closedAfterwards(new VaultCryptoEngine(options)), kv);
  });

  it('unwraps from a transit key', async () => {
    const { call, options } = await mounted('transit');
    const context = Buffer.from('row');
    const request = { plaintext: kv.transitPlaintext, context: context.toString('base64') };
    const { data } = await call('POST', `${options.mount}/encrypt/master`, { batch_input: [request] });
    const masterKey = new VaultTransitMasterKey({ ...options, key: 'master' });
    onTestFinished(() => masterKey.close());
    const bytes = Buffer.from(data.batch_results[0].ciphertext);
    expect([masterKey.id, ...(await masterKey.unwrap([{ bytes, context }]))]).toEqual([
      'transit-master',
      Buffer.from('key'),
    ]);
  });
});

describeWith('softhsm', 'a frozen token', () => {
  function restoredToken() {
    const { options, remove } = createToken('', `${FOLDER}/token`);
    onTestFinished(remove);
    return options;
  }

  it('opens as a key store', () =>
    expectWhole(closedAfterwards(new Pkcs11CryptoEngine(restoredToken())), pkcs11));

  it('opens the keys that it has wrapped', async () => {
    const masterKey = new Pkcs11MasterKey({ ...restoredToken(), keyLabel: 'master' });
    await expectWhole(await sqlEngine('sqlite', 'hsm', { masterKey }), sql.stores.hsm);
  });
});
