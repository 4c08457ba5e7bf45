// Opens what envelopes have stored. Nothing writes this fixture.
import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { LocalMasterKey } from '../../lib/core';
import { AzureKeyVaultMasterKey, EnvelopeMasterKey, GoogleKmsMasterKey } from '../../lib/kms';
import { decryptIndependently } from '../support/independent-decrypter';
import { startKeyVault } from '../support/kms/azure';
import { googleKeyName, startCloudKms } from '../support/kms/google';
import { wrappableStore } from '../support/kms/kit';

const MASTER_KEY = Buffer.alloc(32, 1);
const MASTER_KEYS = {
  local: async () => new EnvelopeMasterKey(new LocalMasterKey(MASTER_KEY)),
  delegated: async () => {
    const envelope = await MASTER_KEYS.local();
    return { id: 'own', wrap: envelope.wrap.bind(envelope), unwrap: envelope.unwrap.bind(envelope) };
  },
  google: async () =>
    new GoogleKmsMasterKey({ client: (await startCloudKms()).client(), keyName: googleKeyName() }),
  azure: async () =>
    new AzureKeyVaultMasterKey({ client: (await startKeyVault()).client(), algorithm: 'A256KW' }),
};

const frozen = JSON.parse(readFileSync('test/fixtures/envelopes.json', 'utf8'));

it.each(Object.keys(MASTER_KEYS))('opens the frozen store under the %s envelope', async (name) => {
  const store = wrappableStore();
  for (const row of frozen[name].rows) store.inner.rows.set(row.address, row);
  expect(await store.instance(await MASTER_KEYS[name]()).read('a', frozen[name].value)).toBe('frozen');
});

it('can be opened by following the page on formats', () => {
  const rows = Object.fromEntries(frozen.local.rows.map(({ address, body }) => [address, body]));
  expect(decryptIndependently(rows, 'a', frozen.local.value, { masterKey: MASTER_KEY })).toBe('frozen');
});
