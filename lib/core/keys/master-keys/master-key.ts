/** Bytes to wrap or unwrap, with the context that they must be bound to. */
export interface MasterKeyItem {
  readonly bytes: Buffer;
  /** Names the row that the key belongs to. Unwrapping with another context must fail. */
  readonly context: Buffer;
  /** Aborts when the engine stops waiting. All items of one call have the same signal. */
  readonly signal?: AbortSignal;
}

/** Encrypts subject keys before they are stored. Implement it to use a cloud KMS. */
export interface MasterKey {
  /** A stable, public name that is stored beside each key that it wraps. */
  readonly id: string;
  /** One result for each item, in order. `storeId` is random, public, and fixed for a key store. */
  wrap(items: readonly MasterKeyItem[], storeId: string): Promise<Buffer[]>;
  /** `undefined` for an item that does not authenticate. An outage must throw. */
  unwrap(items: readonly MasterKeyItem[], storeId: string): Promise<(Buffer | undefined)[]>;
  close?(): Promise<void>;
}
