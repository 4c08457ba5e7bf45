import type { KeyStore, StoredKey, StoredLedgerEntry } from '../../core';
import { damagedStore } from '../../core/spi';
import type { KvMount } from './kv-mount';

/** Each key is a request, and a batch must fit into one deadline also under a rate limit. */
export const VAULT_BATCH_SIZE = 100;
/** Vault lists a folder whole, so the ledger is split into folders. */
const ENTRIES_PER_FOLDER = 1000;

/** One secret for each key, and one for each ledger record. */
export class VaultKeyStore implements KeyStore {
  readonly batchSize = VAULT_BATCH_SIZE;

  constructor(
    private readonly kv: KvMount,
    private readonly prefix: string,
  ) {}

  withSignal(signal: AbortSignal): KeyStore {
    return new VaultKeyStore(this.kv.withSignal(signal), this.prefix);
  }

  async open(): Promise<void> {
    await this.kv.check();
    await this.kv.requireNoExpiry();
  }

  close(): Promise<void> {
    return this.kv.client.close();
  }

  async read(addresses: readonly string[]): Promise<StoredKey[]> {
    return (await Promise.all(addresses.map((address) => this.readOne(address)))).filter(
      (row) => row !== undefined,
    );
  }

  async create(rows: readonly StoredKey[]): Promise<boolean> {
    const stored = await Promise.all(rows.map((row) => this.write(row)));
    return this.kv.isVersioned && stored.every(Boolean);
  }

  async replace(row: StoredKey): Promise<boolean> {
    // A write that was repeated conflicts with its own first attempt.
    const isStored = (await this.write(row)) || (await this.readOne(row.address))?.body === row.body;
    if (isStored) await this.kv.destroyBefore(this.keyPath(row.address), row.revision);
    return isStored;
  }

  async appendLedger({ sequence, body }: StoredLedgerEntry): Promise<boolean> {
    const mayWrite = this.kv.isVersioned || !(await this.readEntry(sequence));
    if (mayWrite && (await this.kv.write(this.entryPath(sequence), { body }, 0))) return true;
    return (await this.readEntry(sequence))?.body === body;
  }

  /** Nearly every call finds one entry or none, so it asks for two and then for ever more. */
  async readLedger(from: number, limit: number): Promise<StoredLedgerEntry[]> {
    const entries: StoredLedgerEntry[] = [];
    for (let width = 2; entries.length < limit; width *= 4) {
      const next = from + entries.length;
      const reads = Array.from({ length: Math.min(width, limit - entries.length) }, (_, index) =>
        this.readEntry(next + index),
      );
      for (const entry of await Promise.all(reads)) {
        if (!entry) return entries;
        entries.push(entry);
      }
    }
    return entries;
  }

  async lastLedgerEntry(): Promise<StoredLedgerEntry | undefined> {
    const highestIn = async (folder: string): Promise<number> =>
      Math.max(
        -1,
        ...(await this.kv.list(`${this.prefix}ledger/${folder}`))
          .map((name) => parseInt(name))
          .filter(Number.isInteger),
      );
    const folder = await highestIn('');
    return folder < 0 ? undefined : this.readEntry(await highestIn(`${folder}/`));
  }

  private async write({ address, revision, body }: StoredKey): Promise<boolean> {
    if (!this.kv.isVersioned && ((await this.readOne(address))?.revision ?? 0) !== revision - 1) return false;
    return this.kv.write(this.keyPath(address), { revision, body }, revision - 1);
  }

  private async readOne(address: string): Promise<StoredKey | undefined> {
    const secret = await this.kv.read(this.keyPath(address));
    if (!secret) return undefined;
    if (typeof secret.data?.body !== 'string') {
      throw damagedStore(
        `The secret ${this.keyPath(address)} was deleted or changed by hand, which is no erasure. Undelete it.`,
      );
    }
    return { address, revision: secret.version ?? Number(secret.data.revision), body: secret.data.body };
  }

  private async readEntry(sequence: number): Promise<StoredLedgerEntry | undefined> {
    const secret = await this.kv.read(this.entryPath(sequence));
    return secret && { sequence, body: typeof secret.data?.body === 'string' ? secret.data.body : '' };
  }

  private keyPath(address: string): string {
    return `${this.prefix}keys/${address}`;
  }

  private entryPath(sequence: number): string {
    return `${this.prefix}ledger/${Math.floor(sequence / ENTRIES_PER_FOLDER)}/${sequence}`;
  }
}
