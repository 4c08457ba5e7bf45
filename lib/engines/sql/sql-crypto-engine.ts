import { CryptoEngine, type CryptoEngineOptions, type MasterKeyOptions } from '../../core';
import { checkEngineOptions, timeoutOf } from '../../core/spi';
import type { TableCreationOptions } from './key-tables';
import { databaseOver, endpointOfPool, type SqlPool } from './pools';
import { SQL_ENGINE_OPTIONS, storeAt } from './store-at';
import { type SqlLayoutOptions, tablesOf } from './tables';

/** Options of {@link SqlCryptoEngine}. */
export interface SqlCryptoEngineOptions
  extends CryptoEngineOptions, MasterKeyOptions, SqlLayoutOptions, TableCreationOptions {
  /** A pool for keys alone: a look-up inside a transaction needs a second connection. You close it yourself. */
  pool: SqlPool;
}

/** Keeps keys in PostgreSQL, MySQL or MariaDB over a plain pool, in the same tables as `TypeOrmCryptoEngine`. */
export class SqlCryptoEngine extends CryptoEngine {
  constructor(options: SqlCryptoEngineOptions) {
    checkEngineOptions('SqlCryptoEngine', options, ['pool', ...SQL_ENGINE_OPTIONS]);
    const database = databaseOver(options.pool, timeoutOf(options));
    const location = { database, pool: options.pool, tables: tablesOf(database.dialect, options) };
    super(
      storeAt(
        { locate: () => Promise.resolve(location), endpoint: () => endpointOfPool(options.pool) },
        options,
      ),
      options,
    );
  }
}
