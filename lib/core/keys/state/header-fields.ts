import { randomBytes } from 'node:crypto';
import {
  damagedStore,
  HEADER_ADDRESS,
  parseBody,
  RECORD_VERSION,
  type StoredGeneration,
} from '../store/key-record';
import type { StoredKey } from '../store/key-store';

/** Announces that instances with a larger `maxStalenessMs` than the store's are running. */
export interface Lease {
  readonly id: string;
  readonly stalenessMs: number;
  /** When it lapses unless it is extended, in milliseconds since 1970. */
  readonly until: number;
  readonly holders: number;
}

/** A place in the queue for the ledger. */
export interface Ticket {
  readonly id: string;
  /** How long the others wait for it before they take its owner for crashed. */
  readonly forMs: number;
}

/** A table with blind indexes that some instance protects. */
export interface IndexedTable {
  /** A keyed digest of the names of the database and the table. */
  readonly id: string;
  readonly seenAt: number;
}

/** A listener that must hear of every erasure. */
export interface ListenerName {
  readonly name: string;
  /** It hears of the ledger records after this one. */
  readonly since: number;
}

/** The steps of a rotation of the index secret. `IndexRotator` says what each means. */
export const ROTATION_STEPS = ['announced', 'switched', 'moving'] as const;
export type RotationStep = (typeof ROTATION_STEPS)[number];

/** Present once the index secret has been rotated, or is being rotated. */
export interface IndexRotation {
  /** Absent when no rotation is under way. */
  readonly step?: RotationStep;
  /** The ids of the tables whose tokens have all been moved to the next secret. */
  readonly movedTables?: readonly string[];
}

/** A release that knows only version 1 would make tokens with the wrong secret, so it must refuse the store. */
const ROTATED_VERSION = 2;

/** The one row of a key store that belongs to no subject. */
export interface HeaderFields {
  readonly revision: number;
  /** Public. Tells one store from another. */
  readonly id: string;
  readonly salt: string;
  /** The root of the blind index keys. The master key that wraps it is the one that wraps new keys. */
  readonly secret: StoredGeneration;
  /** Master keys that an unfinished `rewrap` may have left in use. */
  readonly retiring: readonly string[];
  /** Whether every key has been wrapped, because the store began with a master key or a `rewrap` has ended. */
  readonly isFullyWrapped: boolean;
  /** How stale an instance may be without a lease. */
  readonly baseStalenessMs: number;
  readonly leases: readonly Lease[];
  readonly queue: readonly Ticket[];
  readonly indexedTables: readonly IndexedTable[];
  readonly indexRotation?: IndexRotation;
  readonly listeners?: readonly ListenerName[];
  /** Every restriction is in a ledger record after this one. Absent if there has been none. */
  readonly restrictedAfter?: number;
}

/** Older releases read only `maxStalenessMs`. When they write the header, they drop the fields after it. */
export function encodeHeader(fields: HeaderFields): StoredKey {
  const { revision, id, salt, secret, retiring, baseStalenessMs, leases, queue, indexedTables } = fields;
  const body = {
    v: fields.indexRotation ? ROTATED_VERSION : RECORD_VERSION,
    id,
    salt,
    secret,
    retiring,
    maxStalenessMs: Math.max(baseStalenessMs, ...leases.map(({ stalenessMs }) => stalenessMs)),
    ...(leases.length > 0 && { baseStalenessMs, leases }),
    ...(queue.length > 0 && { queue }),
    ...(indexedTables.length > 0 && { indexedTables }),
    ...(fields.isFullyWrapped && { isFullyWrapped: true }),
    indexRotation: fields.indexRotation,
    listeners: fields.listeners,
    restrictedAfter: fields.restrictedAfter,
    // Some stores take a row that equals the stored one for their own repeated write.
    ...(revision > 1 && { nonce: randomBytes(6).toString('base64url') }),
  };
  return { address: HEADER_ADDRESS, revision, body: JSON.stringify(body) };
}

export function decodeHeader({ revision, body }: StoredKey): HeaderFields {
  const stored = parseBody(body, 'store header', [
    RECORD_VERSION,
    ROTATED_VERSION,
  ]) as Partial<HeaderFields> & { maxStalenessMs?: number };
  const { id, salt, secret, retiring, leases = [], queue = [], indexedTables = [], indexRotation } = stored;
  const baseStalenessMs = stored.baseStalenessMs ?? stored.maxStalenessMs;
  const hasLists = [leases, queue, indexedTables, stored.listeners ?? []].every((list) =>
    Array.isArray(list),
  );
  if (!id || !salt || !secret?.material || !retiring || baseStalenessMs === undefined || !hasLists) {
    throw damagedStore('The store header is incomplete.');
  }
  return {
    revision,
    id,
    salt,
    secret,
    retiring,
    // Older releases do not write this, but a header that never changed has had its master key from the start.
    isFullyWrapped: stored.isFullyWrapped === true || (revision === 1 && secret.master !== undefined),
    baseStalenessMs,
    leases,
    queue,
    indexedTables,
    indexRotation,
    listeners: stored.listeners,
    restrictedAfter: stored.restrictedAfter,
  };
}
