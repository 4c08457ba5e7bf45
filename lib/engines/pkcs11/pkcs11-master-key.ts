import { randomBytes } from 'node:crypto';
import type { MasterKey, MasterKeyItem } from '../../core';
import { GcmWrapping, misconfiguredStore, nonEmptyText } from '../../core/spi';
import { SessionPool } from './session-pool';
import { TokenKey } from './token-key';
import type { Pkcs11Options } from './token-options';

/** Options of {@link Pkcs11MasterKey}. */
export interface Pkcs11MasterKeyOptions extends Pkcs11Options {
  /** The label of the AES key. It is made on the token when it is first needed, if it is not there. */
  keyLabel: string;
  /** The name that is stored beside each wrapped key. Default `hsm-<keyLabel>`. */
  id?: string;
}

/** A master key that stays inside an HSM. */
export class Pkcs11MasterKey implements MasterKey {
  readonly id: string;
  private readonly label: string;
  private readonly pool: SessionPool;
  private hasSeenKey = false;

  constructor(options: Pkcs11MasterKeyOptions) {
    this.label = nonEmptyText('keyLabel', options.keyLabel);
    this.id = options.id ?? `hsm-${this.label}`;
    this.pool = new SessionPool(options);
  }

  /** Called by the engine, to encrypt subject keys. */
  async wrap(items: readonly MasterKeyItem[]): Promise<Buffer[]> {
    let keys = await this.keys(items);
    if (keys.length === 0) {
      if (this.hasSeenKey)
        throw misconfiguredStore(`The master key "${this.label}" has gone from the token. Restore it.`);
      await this.pool.call('generateKey', { label: this.label, id: randomBytes(6).toString('hex') }, 32);
      keys = await this.keys(items);
    }
    return new GcmWrapping(keys[0]).wrap(items);
  }

  /** Two instances that start together may each make a key with the label, so every such key is tried. */
  async unwrap(items: readonly MasterKeyItem[]): Promise<(Buffer | undefined)[]> {
    const results = items.map((): Buffer | undefined => undefined);
    for (const key of await this.keys(items)) {
      const left = [...items.keys()].filter((index) => !results[index]);
      const opened = await new GcmWrapping(key).unwrap(left.map((index) => items[index]));
      left.forEach((index, position) => (results[index] = opened[position]));
    }
    return results;
  }

  /** Ends the sessions. The engine calls it when it closes. */
  close(): Promise<void> {
    return this.pool.close();
  }

  private async keys(items: readonly MasterKeyItem[]): Promise<TokenKey[]> {
    const token = this.pool.withSignal(items[0]?.signal);
    const look = (): Promise<string[]> => token.call('keyIds', this.label);
    let ids = await look();
    if (ids.length === 0 && this.hasSeenKey) ids = await this.pool.lookAgain(look);
    this.hasSeenKey ||= ids.length > 0;
    return ids.sort().map((id) => new TokenKey(token, { label: this.label, id }));
  }
}
