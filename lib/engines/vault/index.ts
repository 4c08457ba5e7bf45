export type { VaultAuth, VaultConnectionOptions } from './connection-options';
export { VaultCryptoEngine, type VaultCryptoEngineOptions } from './vault-crypto-engine';
export { VaultTransitMasterKey, type VaultTransitMasterKeyOptions } from './vault-transit-master-key';
