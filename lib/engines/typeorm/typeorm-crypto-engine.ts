import type { DataSource, DataSourceOptions, EntityTarget } from 'typeorm';
import { CryptoEngine, type CryptoEngineOptions, type MasterKeyOptions } from '../../core';
import { checkEngineOptions, invalidOption, timeoutOf } from '../../core/spi';
import { isObject } from '../../support/values';
import type { Database } from '../sql/database';
import type { Location, TableCreationOptions } from '../sql/key-tables';
import { databaseOver, type SqlPool } from '../sql/pools';
import { SQL_ENGINE_OPTIONS, storeAt } from '../sql/store-at';
import { type SqlLayoutOptions, type Tables, tablesOf } from '../sql/tables';
import { dialectOf, tableNamesIn } from './dialects';
import { connect, optionsOf } from './key-data-source';
import { createTableOf, type KeyEntity, namesOfEntity } from './key-entity';
import { sqliteDatabase } from './sqlite-database';

/** Options of {@link TypeOrmCryptoEngine}. */
export interface TypeOrmCryptoEngineOptions
  extends CryptoEngineOptions, MasterKeyOptions, SqlLayoutOptions, TableCreationOptions {
  /**
   * Where the keys go. The engine connects over a small pool of its own. Given an application's SQLite
   * `DataSource`, it uses the file `<database>.gdpr-keys`. A function is called on first use.
   */
  database: DataSource | DataSourceOptions | (() => DataSource | DataSourceOptions);
  /** An entity of your own for the key table. */
  entity?: EntityTarget<KeyEntity>;
}

/** Keeps keys in PostgreSQL, MySQL, MariaDB or SQLite, configured the way TypeORM is. */
export class TypeOrmCryptoEngine extends CryptoEngine {
  constructor(options: TypeOrmCryptoEngineOptions) {
    checkEngineOptions('TypeOrmCryptoEngine', options, ['database', 'entity', ...SQL_ENGINE_OPTIONS]);
    const { database } = options;
    if (typeof database !== 'function') {
      if (!isObject(database))
        throw invalidOption('The option database must be a DataSource or its options.');
      dialectOf(optionsOf(database));
    }
    super(
      storeAt(() => locate(options), options),
      options,
    );
  }
}

async function locate(options: TypeOrmCryptoEngineOptions): Promise<Location> {
  const { entity } = options;
  const timeoutMs = timeoutOf(options);
  const holdsKeys = async (source: DataSource): Promise<boolean> => {
    const { keys } = tablesIn(source, options);
    const named = await source.query<{ name: string }[]>(
      `SELECT name FROM sqlite_master WHERE type = 'table'`,
    );
    if (!named.some(({ name }) => `"${name.replaceAll('"', '""')}"` === keys)) return false;
    return (await source.query<unknown[]>(`SELECT 1 FROM ${keys} LIMIT 1`)).length > 0;
  };
  const database = typeof options.database === 'function' ? options.database() : options.database;
  const connection = await connect(database, { entity, timeoutMs, holdsKeys });
  const { source } = connection;
  try {
    return {
      tables: tablesIn(source, options),
      database: { ...(await databaseOf(source, timeoutMs)), close: () => connection.close() },
      createKeyTable: entity ? (): Promise<void> => createTableOf(source, entity) : undefined,
    };
  } catch (error) {
    await connection.close();
    throw error;
  }
}

function tablesIn(source: DataSource, options: TypeOrmCryptoEngineOptions): Tables {
  const { entity, layout } = options;
  const table = {
    ...tableNamesIn(source.options, options),
    ...(entity && namesOfEntity(source.getMetadata(entity), layout === 'axon')),
  };
  return tablesOf(dialectOf(source.options), { table, layout });
}

/** The servers are reached through the driver's own pool, so that a connection that hangs can be dropped. */
async function databaseOf(source: DataSource, timeoutMs: number): Promise<Database> {
  if (dialectOf(source.options) === 'sqlite') return sqliteDatabase(source);
  const { master, pool } = source.driver as { master?: SqlPool; pool?: SqlPool };
  return databaseOver((master ?? pool) as SqlPool, timeoutMs);
}
