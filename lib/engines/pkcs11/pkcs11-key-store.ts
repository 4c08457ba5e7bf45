import type { KeyStore, StoredKey, StoredLedgerEntry } from '../../core';
import { type DataKeyFactory, HEADER_ADDRESS, keyRecordIn, untilSettled } from '../../core/spi';
import type { SessionPool, Token } from './session-pool';
import { tokenKeyFactory } from './token-key';
import type { TokenRow } from './token-rows';

/** How long a write waits to see its rivals. One whose twin could simply be merged with it does not wait. */
const SETTLE_MS = { key: 30, header: 250, ledger: 30 };

/** Keys, their records and the ledger, all as objects on one token. */
export class Pkcs11KeyStore implements KeyStore {
  readonly batchSize = 16;
  readonly keyFactory: DataKeyFactory;

  constructor(
    private readonly pool: SessionPool,
    private readonly prefix: string,
    private readonly token: Token = pool,
    private readonly seen = { header: false },
  ) {
    this.keyFactory = tokenKeyFactory(pool, (address) => this.nameOf(address));
  }

  withSignal(signal: AbortSignal): KeyStore {
    return new Pkcs11KeyStore(this.pool, this.prefix, this.pool.withSignal(signal), this.seen);
  }

  async open(): Promise<void> {
    await this.pool.open();
  }

  close(): Promise<void> {
    return this.pool.close();
  }

  async read(addresses: readonly string[]): Promise<StoredKey[]> {
    const rows = await Promise.all(addresses.map((address) => this.readRow(address)));
    return rows.flatMap((row, index) => (row ? { ...row, address: addresses[index] } : []));
  }

  async create(rows: readonly StoredKey[]): Promise<boolean> {
    return (await Promise.all(rows.map((row) => this.replace(row)))).every(Boolean);
  }

  async replace(row: StoredKey): Promise<boolean> {
    const label = this.nameOf(row.address);
    const record = keyRecordIn(row);
    // Listed before the write: such a key can no longer be stored once the write has succeeded.
    const onToken = record?.destroyed.length ? await this.token.call('keyIds', label) : [];
    // A hold and an erasure exclude each other, and so do two lists of work.
    const mayMerge = record && !record.standing && !row.address.startsWith('work');
    // A write that was repeated in a new session conflicts with its own first attempt.
    const isStored =
      (await this.write(label, record ? 'key' : 'header', row, mayMerge ? 0 : undefined)) ||
      (await this.token.call('readRow', label))?.body === row.body;
    if (!isStored) return false;
    // This ignores the signal, because a key whose tombstone stands must go even if nobody waits any more.
    for (const id of onToken) {
      if ((record?.keys.length === 0 && !record.standing?.isKeyless) || record?.destroyed.includes(id))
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
      const row = await this.token.call('readRow', this.nameOf(`ledger:${sequence}`));
      if (!row) break;
      entries.push({ sequence, body: row.body });
    }
    return entries;
  }

  async lastLedgerEntry(): Promise<StoredLedgerEntry | undefined> {
    const names = await this.token.call('rowNames', this.nameOf('ledger'));
    const last = names.reduce((highest, name) => Math.max(highest, Number(name.split(':').at(-1))), 0);
    return last === 0 ? undefined : (await this.readLedger(last, 1))[0];
  }

  private async readRow(address: string): Promise<TokenRow | undefined> {
    const look = (): Promise<TokenRow | undefined> => this.token.call('readRow', this.nameOf(address));
    const row = await look();
    if (address !== HEADER_ADDRESS) return row;
    if (row) this.seen.header = true;
    return !row && this.seen.header ? this.pool.lookAgain(look) : row;
  }

  private write(
    name: string,
    kind: keyof typeof SETTLE_MS,
    { revision, body }: TokenRow,
    settleMs = SETTLE_MS[kind],
  ): Promise<boolean> {
    const attempt = async (): Promise<boolean | undefined> => {
      const outcome = await this.token.call(
        'writeRow',
        name,
        this.nameOf(kind),
        { revision, body },
        settleMs,
      );
      return outcome === 'contested' ? undefined : outcome === 'stored';
    };
    return untilSettled('store a record on the token', attempt, 100);
  }

  private nameOf(name: string): string {
    return `${this.prefix}:${name}`;
  }
}
