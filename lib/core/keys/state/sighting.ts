import type { KeyRecord } from '../store/key-record';

/** What an instance once saw of a key, without the key's material. */
export interface Sighting {
  readonly address: string;
  /** The ids of the live generations, the newest last. */
  readonly live: readonly string[];
  readonly destroyed: readonly string[];
  readonly stamp?: string;
}

export function sightingOf({ address, keys, destroyed, stamp }: KeyRecord): Sighting {
  return { address, live: keys.map(({ id }) => id), destroyed, stamp };
}

export function sightingOfErasure(address: string, destroyed: readonly string[]): Sighting {
  return { address, live: [], destroyed };
}

/** Whether no transitions lead from what was seen to the present record. */
export function hasGoneBack({ live, destroyed }: Sighting, present: KeyRecord | undefined): boolean {
  if (!present) return true;
  const isDestroyed = (id: string): boolean => present.destroyed.includes(id);
  const isKnown = (id: string): boolean => isDestroyed(id) || present.keys.some((key) => key.id === id);
  return !destroyed.every(isDestroyed) || !live.every(isKnown);
}

/**
 * Whether the record shows that the write which was seen is still in the store. A tombstone alone does not, since
 * a replay makes one for a key that the restore has lost.
 */
export function provesWrite({ live, stamp }: Sighting, present: KeyRecord | undefined): boolean {
  if (!present) return false;
  return (
    (stamp !== undefined && present.stamp === stamp) || present.keys.some(({ id }) => id === live.at(-1))
  );
}
