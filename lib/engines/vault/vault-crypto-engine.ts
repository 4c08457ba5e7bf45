import { CryptoEngine, type CryptoEngineOptions } from '../../core';
import { AxonLayoutStore, checkEngineOptions, invalidOption, oneOf } from '../../core/spi';
import type { VaultConnectionOptions } from './connection-options';
import { mountOf, pathOf } from './http';
import { KvMount } from './kv-mount';
import { VaultAxonKeys } from './vault-axon-keys';
import { VaultClient } from './vault-client';
import { VaultKeyStore } from './vault-key-store';

/** Options of {@link VaultCryptoEngine}. */
export interface VaultCryptoEngineOptions extends CryptoEngineOptions, VaultConnectionOptions {
  /** The KV mount. Default `secret`. */
  mount?: string;
  /** The folder in the mount. Default `gdpr`. The Axon layout needs one, and puts it before each id as it is. */
  prefix?: string;
  /** `'axon'` shares the secrets with a Java application, and gives up tombstones and the ledger. */
  layout?: 'default' | 'axon';
  /** Allows writes to a KV v1 mount, where simultaneous first writes can lose a key. */
  allowUnsafeKvV1?: boolean;
}

const OPTIONS: readonly (keyof VaultCryptoEngineOptions)[] = [
  'address',
  'token',
  'auth',
  'namespace',
  'ca',
  'allowedOrigins',
  'concurrency',
  'retries',
  'mount',
  'prefix',
  'layout',
  'allowUnsafeKvV1',
];

/** Keeps keys in a KV mount of Vault or OpenBao. */
export class VaultCryptoEngine extends CryptoEngine {
  readonly #client: VaultClient;

  constructor(options: VaultCryptoEngineOptions) {
    const client = new VaultClient(options);
    const kv = new KvMount(
      client,
      mountOf('mount', options.mount ?? 'secret'),
      options.allowUnsafeKvV1 === true,
    );
    const isAxon = oneOf('layout', options.layout, ['default', 'axon']) === 'axon';
    if (isAxon && options.prefix === undefined) {
      throw invalidOption(
        `layout: 'axon' needs the Java application's prefix. Under another, everyone would read as erased.`,
      );
    }
    if ('masterKey' in options)
      throw invalidOption('VaultCryptoEngine takes no masterKey: Vault encrypts what it stores.');
    checkEngineOptions('VaultCryptoEngine', options, OPTIONS);
    const prefix = pathOf('prefix', options.prefix ?? 'gdpr');
    super(
      isAxon
        ? new AxonLayoutStore(new VaultAxonKeys(kv, prefix))
        : new VaultKeyStore(kv, prefix.replace(/(?<=[^/])$/, '/')),
      options,
    );
    this.#client = client;
  }

  /** Uses this token from now on. */
  setToken(token: string): void {
    this.#client.setToken(token);
  }
}
