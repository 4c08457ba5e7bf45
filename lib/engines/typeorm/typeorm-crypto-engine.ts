import type { DataSource, DataSourceOptions, EntityTarget } from 'typeorm';
import { CryptoEngine, type CryptoEngineOptions, type MasterKeyOptions } from '../../core';
import { checkEngineOptions, invalidOption, timeoutOf } from '../../core/spi';
import { isObject } from '../../support/values';
import type { Database } from '../sql/database';
import { isMissingTable, type Location, type TableCreationOptions } from '../sql/key-tables';
import { databaseOver, type SqlPool } from '../sql/pools';
import { SQL_ENGINE_OPTIONS, storeAt } from '../sql/store-at';
import { type SqlLayoutOptions, type Tables, tablesOf } from '../sql/tables';
import { dialectOf, tableNamesIn } from './dialects';
import { connect, endpointOfSource, optionsOf } from './key-data-source';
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
      storeAt(
        {
          locate: () => locate(options),
          endpoint: () => endpointOfSource(optionsOf(givenDatabase(options))),
        },
        options,
      ),
      options,
    );
  }
}

function givenDatabase({ database }: TypeOrmCryptoEngineOptions): DataSource | DataSourceOptions {
  return typeof database === 'function' ? database() : database;
}

async function locate(options: TypeOrmCryptoEngineOptions): Promise<Location> {
  const { entity } = options;
  const timeoutMs = timeoutOf(options);
  const holdsKeys = async (source: DataSource): Promise<boolean> => {
    const { keys } = tablesIn(source, options);
    try {
      return (await source.query<unknown[]>(`SELECT 1 FROM ${keys} LIMIT 1`)).length > 0;
    } catch (error) {
      if (isMissingTable(error)) return false;
      throw error;
    }
  };
  const connection = await connect(givenDatabase(options), { entity, timeoutMs, holdsKeys });
  const { source } = connection;
  try {
    const database = await databaseOf(source, timeoutMs);
    return {
      tables: tablesIn(source, options),
      database,
      file: database.dialect === 'sqlite' ? String(source.options.database) : undefined,
      disconnect: () => connection.close(),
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
