import { randomBytes, timingSafeEqual } from 'node:crypto';
import pkcs11js, { type Handle, type Mechanism, type Template } from 'pkcs11js';
import type { CipherMode } from '../../core/spi';
import { asBuffer } from '../../support/values';
import { hasCode, isOutage, type Session, SetupError } from './session';

const { CKA_CLASS, CKA_ID, CKA_LABEL, CKO_SECRET_KEY } = pkcs11js;
// A session's thread imports only types from core, which keeps its start short.
const NONCE_BYTES = 12;
const TAG_BYTES = 16;
const BLOCK_BYTES = 16;
const NOT_AUTHENTIC = /ENCRYPTED_DATA_(INVALID|LEN_RANGE)|AEAD_DECRYPT_FAILED/;
const MOST_HANDLES_KEPT = 10_000;

/** Labels need not be unique on a token, so a key is named by its id too. */
export interface KeyName {
  readonly label: string;
  /** In hex. */
  readonly id: string;
}

/** The AES keys on a token. They are made there, and never leave it. */
export class TokenKeys {
  private readonly handles = new Map<string, Handle>();

  constructor(private readonly session: Session) {}

  generate({ label, id }: KeyName, bytes: number): void {
    const name = [
      { type: CKA_LABEL, value: label },
      { type: CKA_ID, value: Buffer.from(id, 'hex') },
    ];
    this.generateKey(bytes, [...name, { type: pkcs11js.CKA_TOKEN, value: true }]);
  }

  idsOf(label: string): string[] {
    return this.find(label).flatMap(
      (key) => this.session.attributes(key, [CKA_ID])?.[0].toString('hex') ?? [],
    );
  }

  destroy({ label, id }: KeyName): void {
    for (const key of this.find(label, id)) this.session.destroy(key);
  }

  encrypt(name: KeyName, mode: CipherMode, data: Uint8Array): Uint8Array | 'vanished' {
    const key = this.handleOf(name);
    return key ? this.encryptWith(key, mode, asBuffer(data)) : 'vanished';
  }

  decrypt(name: KeyName, mode: CipherMode, data: Uint8Array): Uint8Array | 'vanished' | undefined {
    const key = this.handleOf(name);
    if (!key) return 'vanished';
    try {
      return this.decryptWith(key, mode, asBuffer(data));
    } catch (error) {
      if (hasCode(error, NOT_AUTHENTIC) || this.isSurelyWrong(key, mode, asBuffer(data))) return undefined;
      throw error;
    }
  }

  /** Tokens differ in their GCM parameters, and some replace the nonce or ignore the AAD. */
  selfTest(): void {
    const key = this.generateKey(32, [{ type: pkcs11js.CKA_TOKEN, value: false }]);
    try {
      const problem = this.gcmProblem(key);
      if (problem) throw new Error(problem);
    } catch (error) {
      if (isOutage(error)) throw error;
      throw new SetupError(
        `The token failed the AES-GCM self-test (${(error as Error).message}). It must take a 96-bit nonce from ` +
          `the caller and give a 128-bit tag, with the CK_GCM_PARAMS of PKCS#11 2.40. Enable that, or use another engine.`,
      );
    } finally {
      this.session.destroy(key);
    }
  }

  private gcmProblem(key: Handle): string | undefined {
    const nonce = randomBytes(NONCE_BYTES);
    const mode = (aad: string): CipherMode => ({
      name: 'gcm',
      nonce: Buffer.from(nonce),
      aad: Buffer.from(aad),
    });
    const text = Buffer.from('self-test');
    const sealed = this.encryptWith(key, mode('a'), text);
    if (sealed.length !== text.length + TAG_BYTES) return 'its output has another length';
    if (!text.equals(this.decryptWith(key, mode('a'), asBuffer(sealed))))
      return 'it does not decrypt its own output';
    try {
      this.decryptWith(key, mode('b'), asBuffer(sealed));
      return 'it ignores the associated data';
    } catch {
      return this.isSurelyWrong(key, mode('a'), asBuffer(sealed)) ? 'it replaces the nonce' : undefined;
    }
  }

  /**
   * Some tokens, SoftHSM among them, report a wrong tag with the code that also stands for a fault of their own. So the
   * data counts as wrong only if operations that succeed show that.
   */
  private isSurelyWrong(key: Handle, mode: CipherMode, data: Buffer): boolean {
    if (mode.name === 'gcm') {
      // Encrypting a ciphertext under its own nonce gives its plaintext, and encrypting that gives the right tag.
      const plaintext = this.encryptWith(key, mode, data.subarray(0, -TAG_BYTES)).subarray(0, -TAG_BYTES);
      return !timingSafeEqual(this.encryptWith(key, mode, asBuffer(plaintext)), data);
    }
    if (data.length % BLOCK_BYTES !== 0) return true;
    if (mode.name === 'ecb') return false;
    const { api, handle } = this.session;
    api.C_DecryptInit(handle, { mechanism: pkcs11js.CKM_AES_CBC, parameter: asBuffer(mode.iv) }, key);
    const padded = api.C_Decrypt(handle, data, Buffer.alloc(data.length));
    const count = padded[padded.length - 1];
    return count === 0 || count > BLOCK_BYTES || padded.subarray(-count).some((byte) => byte !== count);
  }

  private encryptWith(key: Handle, mode: CipherMode, data: Buffer): Uint8Array {
    const { api, handle } = this.session;
    const output = Buffer.alloc(data.length + 2 * TAG_BYTES);
    api.C_EncryptInit(handle, this.mechanismOf(mode), key);
    // An empty buffer reaches the library as a null pointer, which C_Encrypt refuses.
    return new Uint8Array(
      data.length === 0 ? api.C_EncryptFinal(handle, output) : api.C_Encrypt(handle, data, output),
    );
  }

  private decryptWith(key: Handle, mode: CipherMode, data: Buffer): Uint8Array {
    const { api, handle } = this.session;
    if (data.length < TAG_BYTES) throw new Error('CKR_ENCRYPTED_DATA_LEN_RANGE');
    api.C_DecryptInit(handle, this.mechanismOf(mode), key);
    return new Uint8Array(api.C_Decrypt(handle, data, Buffer.alloc(data.length + TAG_BYTES)));
  }

  private mechanismOf(mode: CipherMode): Mechanism {
    if (mode.name === 'ecb') return { mechanism: pkcs11js.CKM_AES_ECB };
    if (mode.name === 'cbc') return { mechanism: pkcs11js.CKM_AES_CBC_PAD, parameter: asBuffer(mode.iv) };
    const parameter = {
      type: pkcs11js.CK_PARAMS_AES_GCM_v240,
      iv: asBuffer(mode.nonce),
      ivBits: 8 * NONCE_BYTES,
      aad: asBuffer(mode.aad),
      tagBits: 8 * TAG_BYTES,
    };
    return { mechanism: pkcs11js.CKM_AES_GCM, parameter };
  }

  private handleOf({ label, id }: KeyName): Handle | undefined {
    const name = `${id}:${label}`;
    const kept = this.handles.get(name);
    // A token may give a destroyed object's handle to another.
    if (
      kept &&
      this.session
        .attributes(kept, [CKA_ID, CKA_LABEL])
        ?.map((value, at) => value.toString(at ? 'utf8' : 'hex'))
        .join(':') === name
    )
      return kept;
    if (this.handles.size === MOST_HANDLES_KEPT) this.handles.clear();
    const found = this.find(label, id).at(0);
    if (found) this.handles.set(name, found);
    return found;
  }

  private find(label: string, id?: string): Handle[] {
    const byId = id ? [{ type: CKA_ID, value: Buffer.from(id, 'hex') }] : [];
    return this.session.find([
      { type: CKA_CLASS, value: CKO_SECRET_KEY },
      { type: CKA_LABEL, value: label },
      ...byId,
    ]);
  }

  private generateKey(bytes: number, attributes: Template): Handle {
    const allowed = [
      pkcs11js.CKA_PRIVATE,
      pkcs11js.CKA_SENSITIVE,
      pkcs11js.CKA_ENCRYPT,
      pkcs11js.CKA_DECRYPT,
    ];
    const denied = [pkcs11js.CKA_EXTRACTABLE, pkcs11js.CKA_WRAP, pkcs11js.CKA_UNWRAP, pkcs11js.CKA_DERIVE];
    return this.session.api.C_GenerateKey(this.session.handle, { mechanism: pkcs11js.CKM_AES_KEY_GEN }, [
      { type: pkcs11js.CKA_VALUE_LEN, value: bytes },
      ...allowed.map((type) => ({ type, value: true })),
      ...denied.map((type) => ({ type, value: false })),
      ...attributes,
    ]);
  }
}
