export { Pkcs11CryptoEngine, type Pkcs11CryptoEngineOptions } from './pkcs11-crypto-engine';
export { Pkcs11MasterKey, type Pkcs11MasterKeyOptions } from './pkcs11-master-key';
export type { Pkcs11Options } from './token-options';
