import { type CipherGCMTypes, createCipheriv, createDecipheriv } from 'node:crypto';
import { type CipherMode, type DataKey, TAG_BYTES } from './data-key';

export const GCM_OPTIONS = { authTagLength: TAG_BYTES };

export function gcmAlgorithm(keyBytes: number): CipherGCMTypes {
  return keyBytes === 32 ? 'aes-256-gcm' : keyBytes === 24 ? 'aes-192-gcm' : 'aes-128-gcm';
}

/** A key that is held in this process. Printing or serializing it shows no key bytes. */
export class SoftwareKey implements DataKey {
  // Base64 and not a Buffer: a small Buffer would share its memory with unrelated ones, and keep that alive.
  readonly #material: string;

  constructor(
    readonly generation: number,
    base64: string,
  ) {
    this.#material = base64;
  }

  encrypt(mode: CipherMode, plaintext: Buffer): Buffer {
    return this.withBytes((key) => {
      if (mode.name === 'gcm') {
        const cipher = createCipheriv(gcmAlgorithm(key.length), key, mode.nonce, GCM_OPTIONS).setAAD(
          mode.aad,
        );
        return Buffer.concat([cipher.update(plaintext), cipher.final(), cipher.getAuthTag()]);
      }
      const cipher = createCipheriv(...blockCipher(mode, key)).setAutoPadding(mode.name === 'cbc');
      return Buffer.concat([cipher.update(plaintext), cipher.final()]);
    });
  }

  decrypt(mode: CipherMode, ciphertext: Buffer): Buffer | undefined {
    if (ciphertext.length < TAG_BYTES) return undefined;
    return this.withBytes((key) => {
      const decipher =
        mode.name === 'gcm'
          ? createDecipheriv(gcmAlgorithm(key.length), key, mode.nonce, GCM_OPTIONS)
              .setAAD(mode.aad)
              .setAuthTag(ciphertext.subarray(-TAG_BYTES))
          : createDecipheriv(...blockCipher(mode, key)).setAutoPadding(mode.name === 'cbc');
      const start = decipher.update(mode.name === 'gcm' ? ciphertext.subarray(0, -TAG_BYTES) : ciphertext);
      try {
        return Buffer.concat([start, decipher.final()]);
      } catch {
        return undefined;
      }
    });
  }

  /** Writes the key's bytes and returns their number. The caller must overwrite them after use. */
  dangerouslyCopyTo(target: Buffer, offset: number): number {
    return target.write(this.#material, offset, 32, 'base64');
  }

  private withBytes<T>(use: (key: Buffer) => T): T {
    const space = Buffer.alloc(32);
    try {
      return use(space.subarray(0, this.dangerouslyCopyTo(space, 0)));
    } finally {
      space.fill(0);
    }
  }
}

function blockCipher(mode: CipherMode, key: Buffer): [algorithm: string, key: Buffer, iv: Buffer | null] {
  return [`aes-${key.length * 8}-${mode.name}`, key, mode.name === 'cbc' ? mode.iv : null];
}
