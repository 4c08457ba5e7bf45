/** Bytes to wrap or unwrap, with the context that they must be bound to. */
export interface MasterKeyItem {
  readonly bytes: Buffer;
  /** Names the row that the key belongs to. Unwrapping with another context must fail. */
  readonly context: Buffer;
  /** Aborts when the engine stops waiting. All items of one call have the same signal. */
  readonly signal?: AbortSignal;
}

/** @internal The signal is not enumerable, so that a master key can still serialize its items or post them to a thread. */
export function masterKeyItem(
  bytes: Buffer,
  context: string,
  signal: AbortSignal | undefined,
): MasterKeyItem {
  return Object.defineProperty({ bytes, context: Buffer.from(context) }, 'signal', { value: signal });
}

/** Encrypts subject keys before they are stored. Implement it for a key service that has none here. */
export interface MasterKey {
  /** A stable, public name that is stored beside each key that it wraps. */
  readonly id: string;
  /** One result for each item, in order. `storeId` is random, public, and fixed for a key store. */
  wrap(items: readonly MasterKeyItem[], storeId: string): Promise<Buffer[]>;
  /** `undefined` for an item that does not authenticate. An outage must throw. */
  unwrap(items: readonly MasterKeyItem[], storeId: string): Promise<(Buffer | undefined)[]>;
  close?(): Promise<void>;
}
