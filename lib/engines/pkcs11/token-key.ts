import { type CipherMode, type DataKey, type DataKeyFactory, KeyVanishedException } from '../../core/spi';
import { asBuffer } from '../../support/values';
import type { Token } from './session-pool';
import type { KeyName } from './token-keys';

/** A key that encrypts on the token. */
export class TokenKey implements DataKey {
  readonly generation: number;

  constructor(
    private readonly token: Token,
    private readonly name: KeyName,
  ) {
    this.generation = parseInt(name.id, 16);
  }

  async encrypt(mode: CipherMode, plaintext: Buffer): Promise<Buffer> {
    return present(await this.token.call('encrypt', this.name, detachedMode(mode), detached(plaintext)));
  }

  async decrypt(mode: CipherMode, ciphertext: Buffer): Promise<Buffer | undefined> {
    const plaintext = await this.token.call('decrypt', this.name, detachedMode(mode), detached(ciphertext));
    return plaintext && present(plaintext);
  }
}

/** Makes, finds and destroys subjects' keys on the token, where each is labelled like its record. */
export function tokenKeyFactory(token: Token, labelOf: (address: string) => string): DataKeyFactory {
  const nameOf = (address: string, { id }: { id: string }): KeyName => ({ label: labelOf(address), id });
  return {
    generate: (generations, keyBytes) =>
      Promise.all(
        generations.map(async ({ address, generation }) => {
          await token.call('generateKey', nameOf(address, generation), keyBytes);
          return { address, generation, key: new TokenKey(token, nameOf(address, generation)) };
        }),
      ),
    load: (generations) =>
      Promise.resolve(
        generations.map(({ address, generation }) => new TokenKey(token, nameOf(address, generation))),
      ),
    discard: ({ address, generation }) => token.call('destroyKey', nameOf(address, generation)),
  };
}

function present(result: Uint8Array | 'vanished'): Buffer {
  if (result === 'vanished') throw new KeyVanishedException();
  return asBuffer(result);
}

/** Posting a view to a thread would copy all the memory behind it. */
function detached(bytes: Buffer): Buffer {
  return asBuffer(new Uint8Array(bytes));
}

function detachedMode(mode: CipherMode): CipherMode {
  return mode.name === 'gcm' ? { name: 'gcm', nonce: detached(mode.nonce), aad: detached(mode.aad) } : mode;
}
