import type { KeyStore, StoredKey, StoredLedgerEntry } from '../../core';
import type { DataKey } from '../../core/cipher/data-key';
import type { PlacedGeneration } from '../../core/keys/master-keys/master-key-set';
import type { DataKeyFactory, NewKey } from '../../core/keys/state/data-key-factory';
import { HEADER_ADDRESS } from '../../core/keys/state/store-header';
import { decodeRecord, newGenerationIds } from '../../core/keys/store/key-record';
import { untilSettled } from '../../core/keys/store/store-client';
import type { SessionPool } from './session-pool';
import { TokenKey } from './token-key';
import type { TokenRow } from './token-rows';

/** Two records of one key can be merged. Two headers, or two ledger entries with one number, cannot. */
const SETTLE_MS = { key: 0, header: 250, ledger: 30 };

/** Keys, their records and the ledger, all as objects on one token. */
export class Pkcs11KeyStore implements KeyStore, DataKeyFactory {
  readonly batchSize = 16;
  readonly keyFactory: DataKeyFactory = this;

  constructor(
    private readonly pool: SessionPool,
    private readonly prefix: string,
  ) {}

  async open(): Promise<void> {
    await this.pool.open();
  }

  close(): Promise<void> {
    return this.pool.close();
  }

  async read(addresses: readonly string[]): Promise<StoredKey[]> {
    const rows = await Promise.all(
      addresses.map((address) => this.pool.call('readRow', this.nameOf(address))),
    );
    return rows.flatMap((row, index) => (row ? { ...row, address: addresses[index] } : []));
  }

  async create(rows: readonly StoredKey[]): Promise<boolean> {
    return (await Promise.all(rows.map((row) => this.replace(row)))).every(Boolean);
  }

  async replace(row: StoredKey): Promise<boolean> {
    const label = this.nameOf(row.address);
    const record = row.address === HEADER_ADDRESS ? undefined : decodeRecord(row);
    // Listed before the write: such a key can no longer be stored once the write has succeeded.
    const onToken = record?.destroyed.length ? await this.pool.call('keyIds', label) : [];
    // A write that was repeated in a new session conflicts with its own first attempt.
    const isStored =
      (await this.write(label, record ? 'key' : 'header', row)) ||
      (await this.pool.call('readRow', label))?.body === row.body;
    if (!isStored) return false;
    for (const id of onToken) {
      if (record?.keys.length === 0 || record?.destroyed.includes(id))
        await this.pool.call('destroyKey', { label, id });
    }
    return true;
  }

  appendLedger({ sequence, body }: StoredLedgerEntry): Promise<boolean> {
    return this.write(this.nameOf(`ledger:${sequence}`), 'ledger', { revision: 1, body });
  }

  async readLedger(from: number, limit: number): Promise<StoredLedgerEntry[]> {
    const entries: StoredLedgerEntry[] = [];
    for (let sequence = from; sequence < from + limit; sequence++) {
      const row = await this.pool.call('readRow', this.nameOf(`ledger:${sequence}`));
      if (!row) break;
      entries.push({ sequence, body: row.body });
    }
    return entries;
  }

  async lastLedgerEntry(): Promise<StoredLedgerEntry | undefined> {
    const names = await this.pool.call('rowNames', this.nameOf('ledger'));
    const last = names.reduce((highest, name) => Math.max(highest, Number(name.split(':').at(-1))), 0);
    return last === 0 ? undefined : (await this.readLedger(last, 1))[0];
  }

  async generate(addresses: readonly string[], keyBytes: number): Promise<NewKey[]> {
    return Promise.all(
      newGenerationIds(addresses.length).map(async (id, index) => {
        const name = { label: this.nameOf(addresses[index]), id };
        await this.pool.call('generateKey', name, keyBytes);
        return { address: addresses[index], generation: { id }, key: new TokenKey(this.pool, name) };
      }),
    );
  }

  load(generations: readonly PlacedGeneration[]): Promise<DataKey[]> {
    const keyOf = ({ address, generation: { id } }: PlacedGeneration): DataKey =>
      new TokenKey(this.pool, { label: this.nameOf(address), id });
    return Promise.resolve(generations.map(keyOf));
  }

  discard({ address, generation: { id } }: PlacedGeneration): Promise<void> {
    return this.pool.call('destroyKey', { label: this.nameOf(address), id });
  }

  private write(name: string, kind: keyof typeof SETTLE_MS, { revision, body }: TokenRow): Promise<boolean> {
    const attempt = async (): Promise<boolean | undefined> => {
      const outcome = await this.pool.call(
        'writeRow',
        name,
        this.nameOf(kind),
        { revision, body },
        SETTLE_MS[kind],
      );
      return outcome === 'contested' ? undefined : outcome === 'stored';
    };
    return untilSettled('store a record on the token', attempt, 100);
  }

  private nameOf(name: string): string {
    return `${this.prefix}:${name}`;
  }
}
