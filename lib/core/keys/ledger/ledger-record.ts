import { hash } from 'node:crypto';
import { asciiJson } from '../../../support/ascii-json';
import { DataException, ErrorCode } from '../../exceptions';
import { isGenerationId, type KeyRecord } from '../store/key-record';
import type { StoredLedgerEntry } from '../store/key-store';

const KINDS = ['erasure', 'reinstatement', 'rotation'] as const;
const KINDS_OF_VERSION_2 = [
  'schedule',
  'cancellation',
  'restriction',
  'unrestriction',
  'hold',
  'release',
  'new-key',
  'expiry',
  'access',
] as const;

/** What an erasure found: a live key, a tombstone, or nothing. It leaves a tombstone in each case. */
export type ErasureOutcome = 'destroyed' | 'already-erased' | 'never-existed';

/** What a ledger record says about one key. */
export interface LedgerKey {
  /** The salted digest that the key store knows the key by. */
  readonly digest: string;
  /** How often the subject had been reinstated, this record included. */
  readonly epoch: number;
  /** The ids of every generation that has been destroyed. */
  readonly destroyed: readonly string[];
  readonly outcome?: ErasureOutcome;
}

/** One link of the ledger's hash chain. It is JSON-safe, and holds no subject id. */
export interface LedgerRecord {
  readonly v: 1;
  /** The id of the key store. */
  readonly store: string;
  readonly sequence: number;
  readonly kind: (typeof KINDS)[number];
  /** In ISO 8601. */
  readonly at: string;
  readonly reason?: string;
  readonly keys: readonly LedgerKey[];
  /** The hash of the exported record that this one repeats after a restore. */
  readonly replayOf?: string;
  /** The hash of the record before, or `''` for the first. */
  readonly previous: string;
  readonly hash: string;
}

/** What a ledger record of either version says about one key. Times are in ISO 8601. */
export interface AnyLedgerKey extends LedgerKey {
  /** When a scheduled erasure is due, or when a hold or a retention period ends. */
  readonly until?: string;
  /** The end dates of the retention keys that an erasure has left. */
  readonly retained?: readonly string[];
  /** Orders the changes to one hold, to the restriction or to the scheduled erasure. */
  readonly changedAt?: number;
}

/** A ledger record of either version. Version 2 is for holds, restrictions, scheduled erasures and retention. */
export interface AnyLedgerRecord extends Omit<LedgerRecord, 'v' | 'kind' | 'keys'> {
  readonly v: 1 | 2;
  readonly kind: LedgerRecord['kind'] | (typeof KINDS_OF_VERSION_2)[number];
  readonly keys: readonly AnyLedgerKey[];
  /** The new keys that it names were yet to be stored. */
  readonly isAdvance?: true;
}

/** A place in the ledger. Keep one outside the key store to prove later that the end was not cut off. */
export type LedgerHead = Pick<LedgerRecord, 'sequence' | 'hash'>;

export type LedgerEvent = Pick<AnyLedgerRecord, 'kind' | 'at' | 'reason' | 'keys' | 'replayOf' | 'isAdvance'>;

/** With an outcome, it is for an erasure. */
export function ledgerKeyOf(
  { address, epoch, destroyed, keys }: KeyRecord,
  outcome?: ErasureOutcome,
): AnyLedgerKey {
  const key = { digest: address, epoch, destroyed };
  if (!outcome) return key;
  const retained = [...new Set(keys.map(({ until }) => new Date(until as number).toISOString()))].sort();
  return { ...key, outcome, ...(retained.length > 0 && { retained }) };
}

export function chain(store: string, head: LedgerHead | undefined, event: LedgerEvent): AnyLedgerRecord {
  const { kind, at, reason, keys, replayOf, isAdvance } = event;
  const record = {
    v: versionOf(event),
    store,
    sequence: (head?.sequence ?? 0) + 1,
    kind,
    at,
    ...(reason !== undefined && { reason }),
    keys,
    ...(replayOf !== undefined && { replayOf }),
    ...(isAdvance && { isAdvance }),
    previous: head?.hash ?? '',
  };
  return { ...record, hash: hashOf(record) };
}

export function encodeEntry(record: AnyLedgerRecord): StoredLedgerEntry {
  return { sequence: record.sequence, body: asciiJson(record) };
}

/** The record, or `undefined` if the entry is not one or does not match its own hash. */
export function decodeEntry({ sequence, body }: StoredLedgerEntry): AnyLedgerRecord | undefined {
  try {
    const record: unknown = JSON.parse(body);
    return isIntact(record) && record.sequence === sequence ? record : undefined;
  } catch {
    return undefined;
  }
}

export function isIntact(value: unknown): value is AnyLedgerRecord {
  const record = Object(value) as AnyLedgerRecord;
  const isKey = (key: Partial<LedgerKey> | null): boolean =>
    /^[0-9a-f]{32}$/.test(String(key?.digest)) &&
    Number.isSafeInteger(key?.epoch) &&
    Array.isArray(key?.destroyed) &&
    key.destroyed.every(isGenerationId);
  const hasKeys = Array.isArray(record.keys) && record.keys.every(isKey);
  const isKnown = [...KINDS, ...KINDS_OF_VERSION_2].includes(record.kind);
  return isKnown && hasKeys && record.v === versionOf(record) && record.hash === hashOf(record);
}

export function invalidRecord(problem: string): DataException {
  return new DataException(ErrorCode.InvalidLedgerRecord, problem);
}

/** What the release before version 2 can read stays at version 1. */
function versionOf({ kind, keys }: LedgerEvent): 1 | 2 {
  return (KINDS as readonly string[]).includes(kind) && !keys.some(({ retained }) => retained) ? 1 : 2;
}

function hashOf(record: Omit<AnyLedgerRecord, 'hash'>): string {
  const { v, store, sequence, kind, at, reason, keys, replayOf, previous, isAdvance } = record;
  const keyFields = keys.map(({ digest, epoch, destroyed, outcome }) => [digest, epoch, destroyed, outcome]);
  const fields: unknown[] = [v, store, sequence, kind, at, reason, keyFields, replayOf, previous];
  if (v === 2)
    fields.push(
      keys.map(({ until, retained, changedAt }) => [until, retained, changedAt]),
      isAdvance,
    );
  return hash('sha256', JSON.stringify(fields));
}
