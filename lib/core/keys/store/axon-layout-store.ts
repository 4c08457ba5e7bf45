import { hash } from 'node:crypto';
import { decodeRecord, encodeRecord, HEADER_ADDRESS } from './key-record';
import type { KeyStore, StoredKey, StoredLedgerEntry } from './key-store';

/** A key that a listing found. `material` is absent if what is stored there holds none. */
export interface ListedKey {
  readonly keyId: string;
  readonly material?: string;
  /** Whether a plus sign in `keyId` may stand for a space. */
  readonly isPlusAmbiguous?: boolean;
}

/** The Java module's storage: a Base64 key under its clear id, and nothing else. */
export interface AxonKeys {
  readonly batchSize: number;
  open(): Promise<void>;
  close(): Promise<void>;
  read(keyIds: readonly string[]): Promise<Map<string, string>>;
  /** Never overwrites. */
  create(keys: ReadonlyMap<string, string>): Promise<void>;
  delete(keyId: string): Promise<void>;
  /** Names some of the keys, and the places where more are. The first place is `''`. */
  list(place: string): Promise<{ names: string[]; more: string[] }>;
  readListed(names: readonly string[]): Promise<ListedKey[]>;
  withSignal?(signal: AbortSignal): AxonKeys;
}

/** Presents an Axon layout as a key store. Its header lives in memory, and it keeps no tombstones and no ledger. */
export class AxonLayoutStore implements KeyStore {
  readonly layout = 'axon';
  readonly batchSize: number;

  constructor(
    readonly keys: AxonKeys,
    private readonly memory: { header?: StoredKey } = {},
  ) {
    this.batchSize = keys.batchSize;
  }

  withSignal(signal: AbortSignal): KeyStore {
    return new AxonLayoutStore(this.keys.withSignal?.(signal) ?? this.keys, this.memory);
  }

  open(): Promise<void> {
    return this.keys.open();
  }

  close(): Promise<void> {
    return this.keys.close();
  }

  async read(addresses: readonly string[]): Promise<StoredKey[]> {
    if (addresses[0] === HEADER_ADDRESS) return this.memory.header ? [this.memory.header] : [];
    return [...(await this.keys.read(addresses.map(keyIdAt)))].map(([keyId, material]) => {
      const keys = [{ id: hash('sha256', material).slice(0, 12), material }];
      return encodeRecord({ address: axonAddressOf(keyId), revision: 1, epoch: 0, keys, destroyed: [] });
    });
  }

  async create(rows: readonly StoredKey[]): Promise<boolean> {
    if (rows[0].address === HEADER_ADDRESS) this.memory.header ??= rows[0];
    else {
      const records = rows.map(decodeRecord);
      await this.keys.create(
        new Map(records.map(({ address, keys }) => [keyIdAt(address), keys[0].material as string])),
      );
    }
    // The engine then reads back what stands.
    return false;
  }

  /** Only an erasure changes a key here. */
  async commit(rows: readonly StoredKey[]): Promise<boolean> {
    for (const { address } of rows) await this.keys.delete(keyIdAt(address));
    return true;
  }

  replace(): Promise<boolean> {
    return Promise.resolve(false);
  }

  appendLedger(): Promise<boolean> {
    return Promise.resolve(false);
  }

  readLedger(): Promise<StoredLedgerEntry[]> {
    return Promise.resolve([]);
  }

  lastLedgerEntry(): Promise<undefined> {
    return Promise.resolve(undefined);
  }
}

/** The Axon layout keeps clear ids. The mark sets a subject named "store" apart from the header. */
export function axonAddressOf(keyId: string): string {
  return `id:${keyId}`;
}

function keyIdAt(address: string): string {
  return address.slice(axonAddressOf('').length);
}
