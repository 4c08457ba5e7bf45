import { HEADER_ADDRESS } from './key-record';
import type { KeyStore, StoredKey, StoredLedgerEntry } from './key-store';

/** A key store in a `Map`, and the shortest example of the interface. */
export class InMemoryKeyStore implements KeyStore {
  readonly #rows = new Map<string, StoredKey>();
  readonly #ledger: StoredLedgerEntry[] = [];

  constructor(readonly isExclusive: boolean) {}

  /** The header stays, and with it the secret of the indexes, which data sources have loaded. */
  forgetSubjects(): void {
    for (const address of this.#rows.keys()) if (address !== HEADER_ADDRESS) this.#rows.delete(address);
    this.#ledger.length = 0;
  }

  read(addresses: readonly string[]): Promise<StoredKey[]> {
    return Promise.resolve(addresses.flatMap((address) => this.#rows.get(address) ?? []));
  }

  create(rows: readonly StoredKey[]): Promise<boolean> {
    const free = rows.filter(({ address }) => !this.#rows.has(address));
    for (const row of free) this.#rows.set(row.address, row);
    return Promise.resolve(free.length === rows.length);
  }

  replace(row: StoredKey): Promise<boolean> {
    const follows = this.#rows.get(row.address)?.revision === row.revision - 1;
    if (follows) this.#rows.set(row.address, row);
    return Promise.resolve(follows);
  }

  appendLedger(entry: StoredLedgerEntry): Promise<boolean> {
    const isFree = entry.sequence === this.#ledger.length + 1;
    if (isFree) this.#ledger.push(entry);
    return Promise.resolve(isFree);
  }

  readLedger(from: number, limit: number): Promise<StoredLedgerEntry[]> {
    return Promise.resolve(this.#ledger.slice(from - 1, from - 1 + limit));
  }

  lastLedgerEntry(): Promise<StoredLedgerEntry | undefined> {
    return Promise.resolve(this.#ledger.at(-1));
  }
}
