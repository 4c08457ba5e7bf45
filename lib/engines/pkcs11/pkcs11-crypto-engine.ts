import { CryptoEngine, type CryptoEngineOptions } from '../../core';
import { checkEngineOptions, invalidOption, nonEmptyText } from '../../core/spi';
import { Pkcs11KeyStore } from './pkcs11-key-store';
import { SessionPool } from './session-pool';
import type { Pkcs11Options } from './token-options';

/** Options of {@link Pkcs11CryptoEngine}. */
export interface Pkcs11CryptoEngineOptions extends CryptoEngineOptions, Pkcs11Options {
  /** Starts the label of every object, so that applications can share a token. Default `gdpr`. */
  prefix?: string;
}

/** Makes each subject's key on an HSM and encrypts there. For more than a few hundred subjects, see `Pkcs11MasterKey`. */
export class Pkcs11CryptoEngine extends CryptoEngine {
  constructor(options: Pkcs11CryptoEngineOptions) {
    if ('masterKey' in options)
      throw invalidOption('Pkcs11CryptoEngine takes no masterKey: its keys never leave the token.');
    checkEngineOptions('Pkcs11CryptoEngine', options, ['library', 'tokenLabel', 'pin', 'sessions', 'prefix']);
    super(
      new Pkcs11KeyStore(new SessionPool(options), nonEmptyText('prefix', options.prefix ?? 'gdpr')),
      options,
    );
  }
}
