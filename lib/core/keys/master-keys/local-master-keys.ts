import { createHmac, scrypt } from 'node:crypto';
import { SoftwareKey } from '../../cipher/software-key';
import { invalidOption } from '../../options';
import { GcmWrapping } from './gcm-wrapping';
import type { MasterKey, MasterKeyItem } from './master-key';

const KEY_BYTES = 32;
const SHORTEST_PASSPHRASE = 12;
// Part of the stored format: other values derive another key.
const SCRYPT_COST = { N: 2 ** 17, r: 8, p: 1, maxmem: 256 * 1024 * 1024 };

/** A 256-bit master key from configuration: bytes, hex or Base64. Make one with `openssl rand -hex 32`. */
export class LocalMasterKey implements MasterKey {
  readonly id: string;
  private readonly key: SoftwareKey;

  constructor(key: string | Uint8Array) {
    const bytes = typeof key === 'string' ? decodePasted(key) : key;
    if (!(bytes instanceof Uint8Array) || bytes.length !== KEY_BYTES) {
      throw invalidOption(
        'A local master key is 32 bytes, as 64 hex digits or in Base64. Make one with "openssl rand -hex 32", ' +
          'or use PassphraseMasterKey.',
      );
    }
    this.id = `local-${createHmac('sha256', bytes).update('nestjs-gdpr master key id').digest('hex').slice(0, 12)}`;
    this.key = new SoftwareKey(0, Buffer.from(bytes).toString('base64'));
  }

  /** Called by the engine, to encrypt subject keys. */
  wrap(items: readonly MasterKeyItem[]): Promise<Buffer[]> {
    return new GcmWrapping(this.key).wrap(items);
  }

  /** Called by the engine. Gives `undefined` for a key that does not authenticate. */
  unwrap(items: readonly MasterKeyItem[]): Promise<(Buffer | undefined)[]> {
    return new GcmWrapping(this.key).unwrap(items);
  }
}

/** A master key derived from a passphrase by scrypt, salted with the key store's id. */
export class PassphraseMasterKey implements MasterKey {
  readonly id: string;
  readonly #passphrase: string;
  private readonly keysByStore = new Map<string, Promise<SoftwareKey>>();

  /** To change the passphrase, give the new one another `id`. */
  constructor(passphrase: string, { id = 'passphrase' }: { id?: string } = {}) {
    if (typeof passphrase !== 'string' || passphrase.length < SHORTEST_PASSPHRASE) {
      throw invalidOption(`A master passphrase needs at least ${SHORTEST_PASSPHRASE} characters.`);
    }
    this.id = id;
    // Systems spell accented letters differently.
    this.#passphrase = passphrase.normalize('NFC');
  }

  /** Called by the engine, to encrypt subject keys. */
  async wrap(items: readonly MasterKeyItem[], storeId: string): Promise<Buffer[]> {
    return new GcmWrapping(await this.derive(storeId)).wrap(items);
  }

  /** Called by the engine. Gives `undefined` for a key that does not authenticate. */
  async unwrap(items: readonly MasterKeyItem[], storeId: string): Promise<(Buffer | undefined)[]> {
    return new GcmWrapping(await this.derive(storeId)).unwrap(items);
  }

  private derive(storeId: string): Promise<SoftwareKey> {
    const key =
      this.keysByStore.get(storeId) ??
      new Promise<SoftwareKey>((resolve, reject) =>
        scrypt(this.#passphrase, storeId, KEY_BYTES, SCRYPT_COST, (error, bytes) =>
          error ? reject(error) : resolve(new SoftwareKey(0, bytes.toString('base64'))),
        ),
      );
    this.keysByStore.set(storeId, key);
    return key;
  }
}

/** Takes the quotes, white space and prefixes that come along when a key is pasted into `.env`. */
function decodePasted(pasted: string): Buffer | undefined {
  const text = pasted
    .replace(/\s/g, '')
    .replace(/^(['"`])(.*)\1$/, '$2')
    .replace(/^(hex|base64):/i, '');
  const hex = /^(?:0x)?([\da-f]{64})$/i.exec(text);
  if (hex) return Buffer.from(hex[1], 'hex');
  return /^[\w+/-]{43}=?$/.test(text) ? Buffer.from(text, 'base64') : undefined;
}
