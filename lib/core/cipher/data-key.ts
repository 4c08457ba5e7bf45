import { ErrorCode, KeyStoreUnavailableException } from '../exceptions';

export const NONCE_BYTES = 12;
export const TAG_BYTES = 16;

/** GCM appends its tag to the ciphertext. CBC pads by PKCS#7, and ECB does not pad. */
export type CipherMode =
  | { readonly name: 'gcm'; readonly nonce: Buffer; readonly aad: Buffer }
  | { readonly name: 'cbc'; readonly iv: Buffer }
  | { readonly name: 'ecb' };

/** One generation of a subject's AES key. It encrypts and decrypts, and need not reveal its bytes. */
export interface DataKey {
  /** The random 48-bit id of the generation. */
  readonly generation: number;
  encrypt(mode: CipherMode, plaintext: Buffer): Buffer | Promise<Buffer>;
  /** Gives `undefined` when the tag or the padding is wrong. Any other failure throws. */
  decrypt(mode: CipherMode, ciphertext: Buffer): Buffer | undefined | Promise<Buffer | undefined>;
}

/** Thrown by a key outside this process that is no longer there. Another instance may just have erased it. */
export class KeyVanishedException extends KeyStoreUnavailableException {
  constructor() {
    super(
      ErrorCode.KeyStoreDamaged,
      'A key that was never erased is missing from the HSM. Restore it from a backup.',
    );
  }
}
