import { randomFillSync } from 'node:crypto';
import { asciiJson } from '../../../support/ascii-json';
import { ConfigurationException, ErrorCode, KeyStoreUnavailableException } from '../../exceptions';
import type { StoredKey } from './key-store';
import { isStanding, type Standing } from './standing';

export const RECORD_VERSION = 1;
/** A release that knows only version 1 would pass over a hold, so it must refuse such a record. */
const VERSION_WITH_STANDING = 2;
/** Where the store's header is kept. No subject's address looks like it. */
export const HEADER_ADDRESS = 'store';
/** Starts the address of a row that notes how far some work has come. */
export const PROGRESS_ADDRESS_START = 'work';
const GENERATION_ID = /^[0-9a-f]{12}$/;

/** How long the values under a retention key are kept. */
export interface RetentionTerm {
  /** The first moment at which a sweep may destroy the key, in milliseconds since 1970. */
  readonly until: number;
  readonly overridesErasure: boolean;
}

/** One generation of a key as the store keeps it. A retention key is a generation with a term. */
export interface StoredGeneration extends Partial<RetentionTerm> {
  /** 12 hex digits, which ciphertexts carry too. */
  readonly id: string;
  /** Base64. Absent when the key lives in an HSM. */
  readonly material?: string;
  /** The id of the master key that wraps the material. */
  readonly master?: string;
  /** Present if a branch key wraps the material: that key, as the master key wrapped it, in Base64. */
  readonly branch?: string;
  /** It has outlived an erasure, so its values are restricted. */
  readonly isRetained?: true;
}

/** A key id that a record holds for work that is still to come. */
export interface SealedKeyId {
  /** The key id, encrypted. */
  readonly sealedKeyId?: string;
  /** Where the subject's id starts in it. Absent if a whole key id was given. */
  readonly sealedPrefixLength?: number;
  /** The ledger record of the change that needs it comes after this one. */
  readonly sealedAfter?: number;
}

/** All that is known about one key id. With no live generation but retention keys, it is a tombstone. */
export interface KeyRecord extends SealedKeyId {
  readonly address: string;
  readonly revision: number;
  /** How often the subject has been reinstated. */
  readonly epoch: number;
  /** The live generations. The last one with no term encrypts. */
  readonly keys: readonly StoredGeneration[];
  readonly destroyed: readonly string[];
  /** How much of the key id was the prefix. Absent if an older release or a whole key id made the key. */
  readonly prefixLength?: number;
  /** Names the write that stored the newest generation. Older releases drop it. */
  readonly stamp?: string;
  readonly standing?: Standing;
}

export function isKeyAddress(address: string): boolean {
  return address !== HEADER_ADDRESS && !address.startsWith(PROGRESS_ADDRESS_START);
}

export function isRetentionKey(key: object): boolean {
  return (key as Partial<RetentionTerm>).until !== undefined;
}

export function isTombstone(record: { keys: readonly object[]; standing?: Standing } | undefined): boolean {
  return record !== undefined && record.keys.every(isRetentionKey) && !record.standing?.isKeyless;
}

export function isGenerationId(value: unknown): value is string {
  return typeof value === 'string' && GENERATION_ID.test(value);
}

export function newGenerationIds(count: number): string[] {
  const random = randomFillSync(Buffer.alloc(6 * count));
  return Array.from({ length: count }, (_, index) => random.toString('hex', 6 * index, 6 * index + 6));
}

export function encodeRecord(record: KeyRecord): StoredKey {
  const { address, revision, standing } = record;
  const body = { v: standing ? VERSION_WITH_STANDING : RECORD_VERSION, ...storedFieldsOf(record) };
  // Only a standing holds text of the user's.
  return { address, revision, body: standing ? asciiJson(body) : JSON.stringify(body) };
}

export function decodeRecord({ address, revision, body }: StoredKey): KeyRecord {
  const versions = [RECORD_VERSION, VERSION_WITH_STANDING];
  const stored = parseBody(body, `key record (row ${address})`, versions) as StoredFields & { v: number };
  const { v, epoch, keys, destroyed, prefixLength, stamp, sealedKeyId, standing } = stored;
  const isWhole =
    Number.isSafeInteger(epoch) &&
    Array.isArray(keys) &&
    Array.isArray(destroyed) &&
    (v === RECORD_VERSION ? standing === undefined : isStanding(standing)) &&
    (keys.length + destroyed.length > 0 || standing?.isKeyless) &&
    keys.every(isGeneration) &&
    destroyed.every(isGenerationId) &&
    isWholeOrAbsent(prefixLength) &&
    isTextOrAbsent(stamp) &&
    isTextOrAbsent(sealedKeyId);
  if (!isWhole) throw damagedStore(`A key record (row ${address}) is incomplete.`);
  return { address, revision, ...storedFieldsOf(stored) };
}

type StoredFields = Omit<KeyRecord, 'address' | 'revision'>;

function storedFieldsOf(record: StoredFields): StoredFields {
  const {
    epoch,
    keys,
    destroyed,
    prefixLength,
    stamp,
    sealedKeyId,
    sealedPrefixLength,
    sealedAfter,
    standing,
  } = record;
  return {
    epoch,
    keys,
    destroyed,
    prefixLength,
    stamp,
    sealedKeyId,
    sealedPrefixLength,
    sealedAfter,
    standing,
  };
}

function isGeneration(key: Partial<StoredGeneration> | null): boolean {
  return (
    isGenerationId(key?.id) &&
    isTextOrAbsent(key.material) &&
    isTextOrAbsent(key.master) &&
    isTextOrAbsent(key.branch) &&
    isWholeOrAbsent(key.until)
  );
}

function isWholeOrAbsent(value: unknown): boolean {
  return value === undefined || Number.isSafeInteger(value);
}

function isTextOrAbsent(value: unknown): boolean {
  return value === undefined || typeof value === 'string';
}

/** For a store that must know what it keeps. The header holds no key record. */
export function keyRecordIn(row: StoredKey): KeyRecord | undefined {
  return row.address === HEADER_ADDRESS ? undefined : decodeRecord(row);
}

export function parseBody(
  body: string,
  what: string,
  versions: readonly unknown[] = [RECORD_VERSION],
): object {
  let parsed: { v?: unknown } | null;
  try {
    parsed = JSON.parse(body) as typeof parsed;
  } catch {
    // The parser's message would quote key material.
    throw damagedStore(`A ${what} is not valid JSON.`);
  }
  if (!parsed || !versions.includes(parsed.v))
    throw damagedStore(`A ${what} is damaged, or comes from a newer release.`);
  return parsed;
}

export function misconfiguredStore(message: string): ConfigurationException {
  return new ConfigurationException(ErrorCode.KeyStoreMisconfigured, message);
}

export function damagedStore(problem: string): KeyStoreUnavailableException {
  return new KeyStoreUnavailableException(
    ErrorCode.KeyStoreDamaged,
    `${problem} Check that this is the right key store. If it is, restore it from a backup and replay the erasures.`,
  );
}
