/** One row of a key store. The store need not understand `body`. */
export interface StoredKey {
  /** At most 64 characters from `a-z` and `0-9`. */
  readonly address: string;
  /** 1 when the row is created, and one more with each replacement. */
  readonly revision: number;
  /** ASCII text. It holds key material, so keep it out of logs. */
  readonly body: string;
}

/** One record of the erasure ledger. Sequence numbers start at 1 and have no gaps. */
export interface StoredLedgerEntry {
  readonly sequence: number;
  /** ASCII text. */
  readonly body: string;
}

/**
 * The storage behind a `CryptoEngine`. Each operation is atomic, is durable when it resolves, and is part of no
 * transaction of the application. A failure must throw: leaving a row out says that it does not exist.
 */
export interface KeyStore {
  /** The most addresses that one call should be given. Default 1000. */
  readonly batchSize?: number;
  /** True if no other engine can reach this store, so that a cached key never needs checking. */
  readonly isExclusive?: boolean;
  /** @internal */
  readonly layout?: 'axon';

  /** Connects. Called before any other method, and again after it has failed or after `close`. */
  open?(): Promise<void>;
  /** May be called when the store is not open. */
  close?(): Promise<void>;

  /** The rows that exist, in any order. */
  read(addresses: readonly string[]): Promise<StoredKey[]>;
  /** Stores each row whose address is free, and leaves the others. True only if it surely stored them all. */
  create(rows: readonly StoredKey[]): Promise<boolean>;
  /** Stores the row if the present one has the revision before it, and destroys the old body for good. */
  replace(row: StoredKey): Promise<boolean>;
  /** Up to `limit` rows whose address sorts after `after`, in order. Needed only with a master key. */
  scan?(after: string, limit: number): Promise<StoredKey[]>;

  /**
   * The store's own time, in milliseconds since 1970. It decides what is due, so that an instance with a wrong clock
   * destroys nothing early. Without it, or if it gives `undefined`, the instance's clock does.
   */
  now?(): Promise<number | undefined>;

  /** Stores the entry if its sequence number is free. */
  appendLedger(entry: StoredLedgerEntry): Promise<boolean>;
  /** Up to `limit` entries from sequence number `from` on, in order. */
  readLedger(from: number, limit: number): Promise<StoredLedgerEntry[]>;
  lastLedgerEntry(): Promise<StoredLedgerEntry | undefined>;

  /** Creates (revision 1) or replaces every row and appends the entry, or does nothing and returns false. */
  commit?(rows: readonly StoredKey[], entry: StoredLedgerEntry): Promise<boolean>;
  /** Like `commit`, for one or more entries with consecutive sequence numbers. No address comes twice. */
  commitAll?(rows: readonly StoredKey[], entries: readonly StoredLedgerEntry[]): Promise<boolean>;

  /**
   * The same store, for one call. The signal aborts when the engine stops waiting for that call, and the store
   * should then drop the work, so that none piles up during an outage.
   */
  withSignal?(signal: AbortSignal): KeyStore;
}
