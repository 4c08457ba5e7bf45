import type { DataKey } from '../../cipher/data-key';

/** A key record with its keys ready for use. */
export class KeyRing {
  /** When the cache must read the record again, on the clock of `performance.now()`. */
  expiresAt = 0;

  constructor(
    readonly address: string,
    private readonly keys: readonly DataKey[],
    readonly destroyed: readonly number[],
  ) {}

  /** The key for new values, or `undefined` if the subject is erased. */
  get current(): DataKey | undefined {
    return this.keys[this.keys.length - 1];
  }

  get live(): readonly DataKey[] {
    return this.keys;
  }

  without(destroyed: readonly number[]): KeyRing {
    const keys = this.keys.filter(({ generation }) => !destroyed.includes(generation));
    return keys.length === this.keys.length
      ? this
      : new KeyRing(this.address, keys, [...this.destroyed, ...destroyed]);
  }

  find(generation: number): DataKey | 'destroyed' | undefined {
    for (const key of this.keys) if (key.generation === generation) return key;
    return this.destroyed.includes(generation) ? 'destroyed' : undefined;
  }
}
