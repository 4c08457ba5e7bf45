import { hash } from 'node:crypto';
import { axonAddressOf } from '../store/axon-layout-store';
import type { KeyStore } from '../store/key-store';
import { access, type KeyState, transition, wasEverErased } from './key-rules';

/** Bounds what nothing else can tell, such as an erasure that crashed before it reached the ledger. */
export const LONGEST_CACHE_AGE_MS = 10 * 60 * 1000;

/** All that differs between this library's layout of a key store and the Java module's. */
export interface KeyLayout {
  /** Whether the store keeps a ledger and tombstones, and so can prove an erasure and show a restore. */
  readonly keepsHistory: boolean;
  readonly transition: typeof transition;
  readonly access: typeof access;
  addressOf(keyId: string, salt: string): string;
  /** Whether an erasure may be why a value matches none of the record's keys. */
  mayHaveBeenErased(record: KeyState | undefined): boolean;
  longestCacheAgeMs(maxStalenessMs: number): number;
}

const DEFAULT_LAYOUT: KeyLayout = {
  keepsHistory: true,
  transition,
  access,
  addressOf: (keyId, salt) => hash('sha256', salt + keyId).slice(0, 32),
  mayHaveBeenErased: (record) => record !== undefined && wasEverErased(record),
  longestCacheAgeMs: () => LONGEST_CACHE_AGE_MS,
};

/** A key is there or it is not: erasure deletes it, and the next write makes a new one. */
const AXON_LAYOUT: KeyLayout = {
  keepsHistory: false,
  transition: (record, event) =>
    event.kind === 'create' || event.kind === 'erase' ? transition(record, event) : undefined,
  access: (record, purpose) => (!record && purpose === 'read' ? 'erased' : access(record, purpose)),
  addressOf: axonAddressOf,
  mayHaveBeenErased: () => true,
  // No ledger tells of an erasure elsewhere, so each cached key expires.
  longestCacheAgeMs: (maxStalenessMs) => maxStalenessMs,
};

export function layoutOf(store: KeyStore): KeyLayout {
  return store.layout === 'axon' ? AXON_LAYOUT : DEFAULT_LAYOUT;
}
