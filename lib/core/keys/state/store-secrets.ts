import { createHmac, randomBytes } from 'node:crypto';
import { damagedStore } from '../store/key-record';

const SECRET_BYTES = 32;

/** What the header's secret holds once it is unwrapped. */
export interface StoreSecrets {
  /** The root of the keys for the library's own notes in the store. It never changes. */
  readonly work: Buffer;
  /** The root of the keys of blind indexes and search tokens. */
  readonly index: Buffer;
  /** What will replace `index`, while a rotation lasts. */
  readonly nextIndex?: Buffer;
}

export function newSecret(): Buffer {
  return randomBytes(SECRET_BYTES);
}

export function derive(secret: Buffer, purpose: string): Buffer {
  return createHmac('sha256', secret).update(purpose).digest();
}

/** A store that was never rotated has one secret. The work root is derived from it, so that it can outlive it. */
export function decodeSecrets(material: string): StoreSecrets {
  const bytes = Buffer.from(material, 'base64');
  const part = (at: number): Buffer => bytes.subarray(at * SECRET_BYTES, (at + 1) * SECRET_BYTES);
  switch (bytes.length / SECRET_BYTES) {
    case 1:
      return { work: derive(bytes, 'work'), index: bytes };
    case 2:
      return { work: part(0), index: part(1) };
    case 3:
      return { work: part(0), index: part(1), nextIndex: part(2) };
    default:
      throw damagedStore('The secret in the store header has the wrong length.');
  }
}

export function encodeSecrets({ work, index, nextIndex }: StoreSecrets): string {
  return Buffer.concat(nextIndex ? [work, index, nextIndex] : [work, index]).toString('base64');
}
