import { hash } from 'node:crypto';
import { DataException, ErrorCode } from '../../exceptions';
import { isGenerationId } from '../store/key-record';
import type { StoredLedgerEntry } from '../store/key-store';

const KINDS = ['erasure', 'reinstatement', 'rotation'] as const;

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

/** A place in the ledger. Keep one outside the key store to prove later that the end was not cut off. */
export type LedgerHead = Pick<LedgerRecord, 'sequence' | 'hash'>;

export type LedgerEvent = Pick<LedgerRecord, 'kind' | 'at' | 'reason' | 'keys' | 'replayOf'>;

export function chain(store: string, head: LedgerHead | undefined, event: LedgerEvent): LedgerRecord {
  const { kind, at, reason, keys, replayOf } = event;
  const record = {
    v: 1 as const,
    store,
    sequence: (head?.sequence ?? 0) + 1,
    kind,
    at,
    ...(reason !== undefined && { reason }),
    keys,
    ...(replayOf !== undefined && { replayOf }),
    previous: head?.hash ?? '',
  };
  return { ...record, hash: hashOf(record) };
}

export function encodeEntry(record: LedgerRecord): StoredLedgerEntry {
  // ASCII survives any column's character set.
  const escape = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return { sequence: record.sequence, body: JSON.stringify(record).replace(/[^ -~]/g, escape) };
}

/** The record, or `undefined` if the entry is not one or does not match its own hash. */
export function decodeEntry({ sequence, body }: StoredLedgerEntry): LedgerRecord | undefined {
  try {
    const record: unknown = JSON.parse(body);
    return isIntact(record) && record.sequence === sequence ? record : undefined;
  } catch {
    return undefined;
  }
}

export function isIntact(value: unknown): value is LedgerRecord {
  const record = Object(value) as LedgerRecord;
  const isKey = (key: Partial<LedgerKey> | null): boolean =>
    /^[0-9a-f]{32}$/.test(String(key?.digest)) &&
    Number.isSafeInteger(key?.epoch) &&
    Array.isArray(key?.destroyed) &&
    key.destroyed.every(isGenerationId);
  const hasKeys = Array.isArray(record.keys) && record.keys.every(isKey);
  return record.v === 1 && KINDS.includes(record.kind) && hasKeys && record.hash === hashOf(record);
}

export function invalidRecord(problem: string): DataException {
  return new DataException(ErrorCode.InvalidLedgerRecord, problem);
}

function hashOf(record: Omit<LedgerRecord, 'hash'>): string {
  const { v, store, sequence, kind, at, reason, keys, replayOf, previous } = record;
  const keyFields = keys.map(({ digest, epoch, destroyed, outcome }) => [digest, epoch, destroyed, outcome]);
  return hash(
    'sha256',
    JSON.stringify([v, store, sequence, kind, at, reason, keyFields, replayOf, previous]),
  );
}
