import { hash } from 'node:crypto';
import type { MasterKey, MasterKeyItem } from '../../core';
import { invalidOption } from '../../core/spi';
import { chunksOf } from '../../support/values';
import type { VaultConnectionOptions } from './connection-options';
import { mountOf, unexpected } from './http';
import { VaultClient } from './vault-client';

/** OpenBao takes 1,000 JSON strings in a request, and an item has four. */
const ITEMS_PER_REQUEST = 200;
const BINDING_BYTES = 16;
const NOT_AUTHENTIC =
  /authentication failed|invalid ciphertext|encryption key not found|disallowed by policy/;

interface BatchResult {
  readonly ciphertext?: string;
  readonly plaintext?: string;
  readonly error?: string;
}

/** Options of {@link VaultTransitMasterKey}. */
export interface VaultTransitMasterKeyOptions extends VaultConnectionOptions {
  /** The name of the transit key. */
  key: string;
  /** The transit mount. Default `transit`. */
  mount?: string;
  /** The name that is stored beside each wrapped key. Default `transit-<key>`. */
  id?: string;
}

/** A master key that stays inside Vault's transit engine. */
export class VaultTransitMasterKey implements MasterKey {
  readonly id: string;
  readonly #client: VaultClient;
  private readonly mount: string;
  private readonly key: string;

  constructor(options: VaultTransitMasterKeyOptions) {
    if (!/^\w([\w.-]*\w)?$/.test(options.key ?? ''))
      throw invalidOption('The option key must be the name of a transit key.');
    this.key = options.key;
    this.mount = mountOf('mount', options.mount ?? 'transit');
    this.id = options.id ?? `transit-${options.key}`;
    this.#client = new VaultClient(options);
  }

  /** Uses this token from now on. */
  setToken(token: string): void {
    this.#client.setToken(token);
  }

  /** Called by the engine, to encrypt subject keys. */
  async wrap(items: readonly MasterKeyItem[]): Promise<Buffer[]> {
    const results = await this.inBatches('encrypt', items, ({ bytes, context }) => ({
      plaintext: Buffer.concat([bindingOf(context), bytes]).toString('base64'),
    }));
    return results.map(({ ciphertext, error }) => {
      if (error || !ciphertext) throw unexpected({ status: 400, errors: [error ?? 'no ciphertext'] });
      return Buffer.from(ciphertext);
    });
  }

  /** Called by the engine. Gives `undefined` for a key that does not authenticate. */
  async unwrap(items: readonly MasterKeyItem[]): Promise<(Buffer | undefined)[]> {
    const results = await this.inBatches('decrypt', items, ({ bytes }) => ({ ciphertext: bytes.toString() }));
    return results.map(({ plaintext = '', error }, index) => {
      if (error && !NOT_AUTHENTIC.test(error)) throw unexpected({ status: 500, errors: [error] });
      const bytes = Buffer.from(plaintext, 'base64');
      return !error && bindingOf(items[index].context).equals(bytes.subarray(0, BINDING_BYTES))
        ? bytes.subarray(BINDING_BYTES)
        : undefined;
    });
  }

  /** Ends the connections and the renewal of the token. The engine calls it when it closes. */
  close(): Promise<void> {
    return this.#client.close();
  }

  private async inBatches(
    operation: string,
    items: readonly MasterKeyItem[],
    inputOf: (item: MasterKeyItem) => object,
  ): Promise<BatchResult[]> {
    const send = async (chunk: MasterKeyItem[]): Promise<BatchResult[]> => {
      const batch = chunk.map((item) => ({ ...inputOf(item), context: item.context.toString('base64') }));
      const answer = await this.#client.request<{ batch_results?: BatchResult[] }>(
        'POST',
        `${this.mount}/${operation}/${this.key}`,
        { batch_input: batch },
        chunk[0].signal,
      );
      if (answer.data?.batch_results?.length === chunk.length) return answer.data.batch_results;
      // Older servers fail the whole batch for one bad item.
      const error = answer.errors?.find((message) => NOT_AUTHENTIC.test(message));
      if (!error) throw unexpected(answer);
      return chunk.map(() => ({ error }));
    };
    return (await Promise.all([...chunksOf(items, ITEMS_PER_REQUEST)].map(send))).flat();
  }
}

/** Vault binds `context` only to derived keys, and old servers ignore associated data. This holds on all. */
function bindingOf(context: Buffer): Buffer {
  return hash('sha256', context, 'buffer').subarray(0, BINDING_BYTES);
}
