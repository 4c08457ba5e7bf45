import { RECORD_VERSION } from './key-record';
import type { StoredKey } from './key-store';
import type { StoreClient } from './store-client';

/** Stores a row that holds no key, if `present` is still the one in the store. */
export function writeWorkRow(
  client: StoreClient,
  address: string,
  present: StoredKey | undefined,
  fields: object,
): Promise<boolean> {
  // Older releases take every row but the header for a key record, so this one looks like a tombstone.
  const body = JSON.stringify({
    v: RECORD_VERSION,
    epoch: 0,
    keys: [],
    destroyed: ['0'.repeat(12)],
    ...fields,
  });
  const row = { address, revision: (present?.revision ?? 0) + 1, body };
  return client.call('replace', (store) => (present ? store.replace(row) : store.create([row])));
}
