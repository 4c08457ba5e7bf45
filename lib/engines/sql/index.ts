export type { SqlDialect } from './database';
export type { SqlPool } from './pools';
export { SqlCryptoEngine, type SqlCryptoEngineOptions } from './sql-crypto-engine';
export { keyStoreSchema, type SqlLayoutOptions, type SqlTableNames } from './tables';
