import { FieldEncrypter, LocalMasterKey } from 'nestjs-gdpr/core';
import { EnvelopeMasterKey } from 'nestjs-gdpr/kms';
import { Pkcs11MasterKey } from 'nestjs-gdpr/pkcs11';
import { TypeOrmCryptoEngine } from 'nestjs-gdpr/typeorm';
import { VaultTransitMasterKey } from 'nestjs-gdpr/vault';
import { ok } from 'node:assert';
import { randomBytes } from 'node:crypto';
import { race, withDatabase } from './measure.mjs';
import { checkClear, newIds, Person, personOf } from './people.mjs';
import { createToken } from './token.mjs';

const [SUBJECTS, SINGLE_READS, ROUNDS] = [10_000, 200, 5];
const { GDPR_TEST_VAULT_ADDR: address, GDPR_TEST_VAULT_TOKEN: token } = process.env;

const WORK = {
  [`${SUBJECTS.toLocaleString('en')} cold subjects in one call`]: [
    SUBJECTS,
    (encrypter, people) => encrypter.decrypt(people),
  ],
  [`${SINGLE_READS} cold subjects one by one`]: [
    SINGLE_READS,
    async (encrypter, people) => {
      for (const person of people) await encrypter.decrypt(person);
    },
  ],
};

/** Each round reads through a new engine that has already connected. Gives what a master key costs with and without an envelope. */
async function compare(url, service, newKey) {
  const local = randomBytes(32);
  const masterKeys = {
    plain: newKey,
    envelope: () => new EnvelopeMasterKey(newKey()),
    local: () => new LocalMasterKey(local),
  };
  const start = async (name) => {
    const options = {
      database: { type: 'postgres', url },
      table: name,
      masterKey: masterKeys[name](),
      timeoutMs: 120_000,
    };
    const encrypter = new FieldEncrypter(new TypeOrmCryptoEngine(options));
    await encrypter.engine.open();
    return encrypter;
  };
  const stored = {};
  for (const name of Object.keys(masterKeys)) {
    const encrypter = await start(name);
    stored[name] = await encrypter.encrypt(newIds(SUBJECTS).map(personOf));
    await encrypter.engine.close();
  }

  const results = [];
  for (const [work, [count, read]] of Object.entries(WORK)) {
    const contenderOf = (name) => ({
      prepare: async () => [
        await start(name),
        stored[name].slice(0, count).map((person) => Object.assign(new Person(), person)),
      ],
      run: (input) => read(...input),
      async check(_output, [encrypter, people]) {
        checkClear(people, count);
        await encrypter.engine.close();
      },
    });
    const times = await race(
      Object.fromEntries(Object.keys(masterKeys).map((name) => [name, contenderOf(name)])),
      ROUNDS,
    );
    results.push(
      { measure: `${service}, ${work}: without an envelope ÷ with one`, value: times.plain / times.envelope },
      {
        measure: `${service}, ${work}: with an envelope ÷ a local master key`,
        value: times.envelope / times.local,
      },
    );
  }
  return results;
}

async function callVault(method, path, body) {
  const request = { method, headers: { 'x-vault-token': token }, body: JSON.stringify(body) };
  ok((await fetch(new URL(`/v1/${path}`, address), request)).ok);
}

async function onVault(url) {
  const mount = `gdpr-bench-${randomBytes(6).toString('hex')}`;
  await callVault('POST', `sys/mounts/${mount}`, { type: 'transit' });
  try {
    await callVault('POST', `${mount}/keys/master`, {});
    return await compare(
      url,
      'Vault transit',
      () => new VaultTransitMasterKey({ address, token, mount, key: 'master' }),
    );
  } finally {
    await callVault('DELETE', `sys/mounts/${mount}`);
  }
}

export default async function* envelopes() {
  if (address && token) yield* await withDatabase(onVault);
  else console.error('Skipped: envelopes on Vault [needs GDPR_TEST_VAULT_ADDR and _TOKEN]');
  const hsm = createToken();
  if (!hsm) return console.error('Skipped: envelopes on an HSM [needs SoftHSM2]');
  const newKey = () => new Pkcs11MasterKey({ ...hsm.options, keyLabel: 'master' });
  yield* await withDatabase((url) => compare(url, 'SoftHSM2', newKey)).finally(hsm.remove);
}
