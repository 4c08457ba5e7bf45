export type { KeyEntity } from './key-entity';
export { keyStoreMigration } from './migration';
export { TypeOrmCryptoEngine, type TypeOrmCryptoEngineOptions } from './typeorm-crypto-engine';
export { sharePooler } from './shared-pooler';
export { typeorm } from './typeorm';
export { sqlStoreOf } from '../sql/sql-store';
