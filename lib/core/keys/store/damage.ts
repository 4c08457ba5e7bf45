import { chunksOf } from '../../../support/values';
import { ErrorCode, GdprException } from '../../exceptions';
import { decodeRecord, type KeyRecord } from './key-record';
import type { StoredKey } from './key-store';
import type { StoreClient } from './store-client';

/** Past this many in one batch, the fault is the store's and not the rows'. */
const MOST_DAMAGED_ROWS = 100;

/** What is wrong with each row that cannot be used, by address. */
export type Damage = Map<string, GdprException>;

export function concernsOneRow(error: unknown): error is GdprException {
  return (
    error instanceof GdprException &&
    (error.code === ErrorCode.KeyStoreDamaged ||
      error.code === ErrorCode.WrongMasterKey ||
      error.code === ErrorCode.UnwrappedKey)
  );
}

/**
 * Does the work for all items together. If a row fails it, the items are halved until that row stands alone, so
 * that the others still succeed. An outage is thrown.
 */
export async function sparingSoundRows<Item extends { readonly address: string }>(
  items: readonly Item[],
  damage: Damage,
  work: (items: readonly Item[]) => Promise<unknown>,
): Promise<void> {
  let found = 0;
  const attempt = async (part: readonly Item[]): Promise<void> => {
    try {
      await work(part);
    } catch (error) {
      if (!concernsOneRow(error)) throw error;
      if (part.length > 1 && found < MOST_DAMAGED_ROWS) {
        for (const half of chunksOf(part, Math.ceil(part.length / 2))) await attempt(half);
        return;
      }
      found++;
      for (const { address } of part) damage.set(address, error);
    }
  };
  if (items.length > 0) await attempt(items);
}

/** The rows that exist. One that the store itself refuses to give is noted in `damage`. */
export async function readSoundRows(
  client: StoreClient,
  addresses: readonly string[],
  damage: Damage,
): Promise<StoredKey[]> {
  const rows: StoredKey[] = [];
  for (const chunk of chunksOf(addresses, client.batchSize)) {
    await sparingSoundRows(
      chunk.map((address) => ({ address })),
      damage,
      async (part) => {
        const asked = part.map(({ address }) => address);
        for (const row of await client.call('read', (store) => store.read(asked))) rows.push(row);
      },
    );
  }
  return rows;
}

/** The records by address. A row that holds none is noted in `damage`. */
export function decodeSoundRows(rows: readonly StoredKey[], damage: Damage): Map<string, KeyRecord> {
  const records = new Map<string, KeyRecord>();
  for (const row of rows) {
    try {
      records.set(row.address, decodeRecord(row));
    } catch (error) {
      if (!concernsOneRow(error)) throw error;
      damage.set(row.address, error);
    }
  }
  return records;
}

export async function readSoundRecords(
  client: StoreClient,
  addresses: readonly string[],
  damage: Damage,
): Promise<Map<string, KeyRecord>> {
  return decodeSoundRows(await readSoundRows(client, addresses, damage), damage);
}
