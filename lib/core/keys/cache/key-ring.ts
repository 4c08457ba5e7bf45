import type { DataKey } from '../../cipher/data-key';
import { currentRetentionKey } from '../state/key-rules';
import type { Sighting } from '../state/sighting';
import { isRetentionKey, type KeyRecord, type RetentionTerm } from '../store/key-record';
import type { Standing } from '../store/standing';

/** A live generation of a record that has retention keys. */
interface TermedKey extends Partial<RetentionTerm> {
  readonly key: DataKey;
  readonly isRetained?: true;
}

/** A key record with its keys ready for use. */
export class KeyRing {
  /** When the cache must read the record again, on the clock of `performance.now()`. */
  expiresAt = 0;
  /** The cache's version when the record was asked for. It has every change up to that. */
  version = 0;

  private constructor(
    readonly address: string,
    /** The live generations that have no end date. */
    readonly keys: readonly DataKey[],
    readonly destroyed: readonly number[],
    readonly prefixLength: number | undefined,
    readonly epoch: number,
    /** False for a tombstone, and for keys under a master key that is on its way out. */
    readonly isWritable: boolean,
    readonly standing?: Standing,
    /** All live generations, if some have an end date. */
    private readonly termed?: readonly TermedKey[],
  ) {}

  /** `loaded` has a key for each of the record's generations, or none if they could not be loaded. */
  static of(record: KeyRecord, loaded: readonly DataKey[], isUnderPresentMaster: boolean): KeyRing {
    const { address, keys, destroyed, prefixLength, epoch, standing } = record;
    const termed = keys.some(isRetentionKey)
      ? loaded.map((key, index): TermedKey => {
          const { until, overridesErasure, isRetained } = keys[index];
          return { key, until, overridesErasure, isRetained };
        })
      : undefined;
    const ordinary = termed ? loaded.filter((_key, index) => !isRetentionKey(keys[index])) : loaded;
    const isWritable = ordinary.length > 0 && isUnderPresentMaster;
    return new KeyRing(
      address,
      ordinary,
      destroyed.map(generationOf),
      prefixLength,
      epoch,
      isWritable,
      standing,
      termed,
    );
  }

  /** The key for new values, or `undefined` if the subject is erased. */
  get current(): DataKey | undefined {
    return this.keys[this.keys.length - 1];
  }

  /** The live generations, with and without an end date. */
  get allKeys(): readonly DataKey[] {
    return this.termed?.map(({ key }) => key) ?? this.keys;
  }

  get sighting(): Sighting {
    const idOf = (generation: number): string => generation.toString(16).padStart(12, '0');
    const live = this.allKeys.map(({ generation }) => idOf(generation));
    return { address: this.address, live, destroyed: this.destroyed.map(idOf) };
  }

  /** The key for new values that are kept for this term. */
  currentFor(term: RetentionTerm): DataKey | undefined {
    return this.current && this.termed && currentRetentionKey(this.termed, term)?.key;
  }

  termOf(generation: number): RetentionTerm | undefined {
    const { until, overridesErasure = false } = this.termedKey(generation) ?? {};
    return until === undefined ? undefined : { until, overridesErasure };
  }

  /** Whether the generation has outlived an erasure. */
  isRetained(generation: number): boolean {
    return this.termedKey(generation)?.isRetained === true;
  }

  /** The tombstone of this ring, if the ids take in all of its keys. */
  erasedBy(ids: readonly string[]): KeyRing | undefined {
    const destroyed = ids.map(generationOf);
    return this.current && this.allKeys.every(({ generation }) => destroyed.includes(generation))
      ? new KeyRing(this.address, [], destroyed, this.prefixLength, this.epoch, false)
      : undefined;
  }

  find(generation: number): DataKey | 'destroyed' | undefined {
    for (const key of this.keys) if (key.generation === generation) return key;
    return this.termedKey(generation)?.key ?? (this.destroyed.includes(generation) ? 'destroyed' : undefined);
  }

  private termedKey(generation: number): TermedKey | undefined {
    return this.termed?.find(({ key }) => key.generation === generation);
  }
}

export function generationOf(id: string): number {
  return parseInt(id, 16);
}
