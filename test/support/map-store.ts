import type { KeyStore, StoredKey, StoredLedgerEntry } from '../../lib/core';

/** Every operation of a key store, each done at once, and backups. */
export class MapStore implements KeyStore {
  rows = new Map<string, StoredKey>();
  ledger: StoredLedgerEntry[] = [];

  async read(addresses: readonly string[]) {
    return addresses.flatMap((address) => this.rows.get(address) ?? []);
  }

  async scan(after: string, limit: number) {
    const addresses = [...this.rows.keys()].filter((address) => address > after).sort();
    return this.read(addresses.slice(0, limit));
  }

  async create(rows: readonly StoredKey[]) {
    return rows.map((row) => this.write([row], [])).every(Boolean);
  }

  async replace(row: StoredKey) {
    return this.write([row], []);
  }

  async appendLedger(entry: StoredLedgerEntry) {
    return this.write([], [entry]);
  }

  async commit(rows: readonly StoredKey[], entry: StoredLedgerEntry) {
    return this.write(rows, [entry]);
  }

  async commitAll(rows: readonly StoredKey[], entries: readonly StoredLedgerEntry[]) {
    return this.write(rows, entries);
  }

  async readLedger(from: number, limit: number) {
    return this.ledger.filter(({ sequence }) => sequence >= from).slice(0, limit);
  }

  async lastLedgerEntry() {
    return this.ledger.at(-1);
  }

  /** Returns what restores the backup. */
  backUp() {
    const [rows, ledger] = [new Map(this.rows), [...this.ledger]];
    return () => void ([this.rows, this.ledger] = [new Map(rows), [...ledger]]);
  }

  private write(rows: readonly StoredKey[], entries: readonly StoredLedgerEntry[]) {
    const fits =
      rows.every(({ address, revision }) => (this.rows.get(address)?.revision ?? 0) === revision - 1) &&
      entries.every((entry) => !this.ledger.some(({ sequence }) => sequence === entry.sequence));
    if (!fits) return false;
    for (const row of rows) this.rows.set(row.address, row);
    if (entries.length > 0)
      this.ledger = [...this.ledger, ...entries].sort((a, b) => a.sequence - b.sequence);
    return true;
  }
}

const REQUIRED = ['read', 'create', 'replace', 'appendLedger', 'readLedger', 'lastLedgerEntry'];

/** The engine changes keys in another way on each of these. */
export const METHODS_BY_KIND = {
  'no commit': REQUIRED,
  commit: [...REQUIRED, 'commit'],
  commitAll: [...REQUIRED, 'commit', 'commitAll'],
};

export type StoreKind = keyof typeof METHODS_BY_KIND;
export const STORE_KINDS = Object.keys(METHODS_BY_KIND) as StoreKind[];
