import { randomFillSync } from 'node:crypto';
import { ConfigurationException, ErrorCode, KeyStoreUnavailableException } from '../../exceptions';
import type { StoredKey } from './key-store';

export const RECORD_VERSION = 1;
/** Where the store's header is kept. No subject's address looks like it. */
export const HEADER_ADDRESS = 'store';
/** Starts the address of a row that notes how far some work has come. */
export const PROGRESS_ADDRESS_START = 'work';
const GENERATION_ID = /^[0-9a-f]{12}$/;

/** One generation of a key as the store keeps it. */
export interface StoredGeneration {
  /** 12 hex digits, which ciphertexts carry too. */
  readonly id: string;
  /** Base64. Absent when the key lives in an HSM. */
  readonly material?: string;
  /** The id of the master key that wraps the material. */
  readonly master?: string;
}

/** All that is known about one key id. With no live generation it is a tombstone. */
export interface KeyRecord {
  readonly address: string;
  readonly revision: number;
  /** How often the subject has been reinstated. */
  readonly epoch: number;
  /** The live generations. The last one encrypts. */
  readonly keys: readonly StoredGeneration[];
  readonly destroyed: readonly string[];
  /** How much of the key id was the prefix. Absent if an older release or a whole key id made the key. */
  readonly prefixLength?: number;
  /** Names the write that stored the newest generation. Older releases drop it. */
  readonly stamp?: string;
  /** The key id, encrypted, while the indexes of an erased subject may still need clearing. */
  readonly sealedKeyId?: string;
}

export function isKeyAddress(address: string): boolean {
  return address !== HEADER_ADDRESS && !address.startsWith(PROGRESS_ADDRESS_START);
}

export function isTombstone(record: Pick<KeyRecord, 'keys'> | undefined): boolean {
  return record?.keys.length === 0;
}

export function isGenerationId(value: unknown): value is string {
  return typeof value === 'string' && GENERATION_ID.test(value);
}

export function newGenerationIds(count: number): string[] {
  const random = randomFillSync(Buffer.alloc(6 * count));
  return Array.from({ length: count }, (_, index) => random.toString('hex', 6 * index, 6 * index + 6));
}

export function encodeRecord(record: KeyRecord): StoredKey {
  const { address, revision, epoch, keys, destroyed, prefixLength, stamp, sealedKeyId } = record;
  const body = { v: RECORD_VERSION, epoch, keys, destroyed, prefixLength, stamp, sealedKeyId };
  return { address, revision, body: JSON.stringify(body) };
}

export function decodeRecord({ address, revision, body }: StoredKey): KeyRecord {
  const stored = parseBody(body, `key record (row ${address})`) as Partial<KeyRecord>;
  const { epoch, keys, destroyed, prefixLength, stamp, sealedKeyId } = stored;
  const isWhole =
    Number.isSafeInteger(epoch) &&
    Array.isArray(keys) &&
    Array.isArray(destroyed) &&
    keys.length + destroyed.length > 0 &&
    keys.every(isGeneration) &&
    destroyed.every(isGenerationId) &&
    (prefixLength === undefined || Number.isSafeInteger(prefixLength)) &&
    isTextOrAbsent(stamp) &&
    isTextOrAbsent(sealedKeyId);
  if (!isWhole) throw damagedStore(`A key record (row ${address}) is incomplete.`);
  return { address, revision, epoch: epoch as number, keys, destroyed, prefixLength, stamp, sealedKeyId };
}

function isGeneration(key: Partial<StoredGeneration> | null): boolean {
  return isGenerationId(key?.id) && isTextOrAbsent(key.material) && isTextOrAbsent(key.master);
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
