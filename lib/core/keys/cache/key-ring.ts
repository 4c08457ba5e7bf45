import type { DataKey } from '../../cipher/data-key';
import type { Sighting } from '../state/sighting';

/** A key record with its keys ready for use. */
export class KeyRing {
  /** When the cache must read the record again, on the clock of `performance.now()`. */
  expiresAt = 0;

  constructor(
    readonly address: string,
    /** The live generations. */
    readonly keys: readonly DataKey[],
    readonly destroyed: readonly number[],
    readonly prefixLength: number | undefined,
    /** False for a tombstone, and for keys under a master key that is on its way out. */
    readonly isWritable: boolean,
  ) {}

  /** The key for new values, or `undefined` if the subject is erased. */
  get current(): DataKey | undefined {
    return this.keys[this.keys.length - 1];
  }

  get sighting(): Sighting {
    const idOf = (generation: number): string => generation.toString(16).padStart(12, '0');
    const live = this.keys.map(({ generation }) => idOf(generation));
    return { address: this.address, live, destroyed: this.destroyed.map(idOf) };
  }

  /** The tombstone of this ring, if the ids take in all of its keys. */
  erasedBy(ids: readonly string[]): KeyRing | undefined {
    const destroyed = ids.map(generationOf);
    return this.current && this.keys.every(({ generation }) => destroyed.includes(generation))
      ? new KeyRing(this.address, [], destroyed, this.prefixLength, false)
      : undefined;
  }

  find(generation: number): DataKey | 'destroyed' | undefined {
    for (const key of this.keys) if (key.generation === generation) return key;
    return this.destroyed.includes(generation) ? 'destroyed' : undefined;
  }
}

export function generationOf(id: string): number {
  return parseInt(id, 16);
}
