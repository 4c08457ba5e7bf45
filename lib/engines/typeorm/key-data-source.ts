import { closeSync, existsSync, mkdirSync, openSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import type { DataSource, DataSourceOptions, EntityTarget } from 'typeorm';
import { dialectOf } from './dialects';
import type { KeyEntity } from './key-entity';
import { typeorm } from './typeorm';

const POOL_SIZE = 4;
const IN_MEMORY = /^(:memory:)?$/;

/** The engine's own data source, and how to let go of it. */
export interface KeyDataSource {
  readonly source: DataSource;
  close(): Promise<void>;
}

interface Request {
  readonly entity?: EntityTarget<KeyEntity>;
  readonly timeoutMs: number;
  /** Whether the data source already has keys in it. */
  holdsKeys(source: DataSource): Promise<boolean>;
}

const companionsInMemory = new WeakMap<DataSource, Promise<DataSource>>();

export function optionsOf(database: DataSource | DataSourceOptions): DataSourceOptions {
  return 'createQueryRunner' in database ? database.options : database;
}

/**
 * Connects on connections of the engine's own. The application's would deadlock a small pool, put keys in its
 * query log, and let its rollback undo them.
 */
export async function connect(
  database: DataSource | DataSourceOptions,
  request: Request,
): Promise<KeyDataSource> {
  const options = ownOptions(optionsOf(database), request);
  if (dialectOf(options) !== 'sqlite') return owned(options);
  const file = String(options.database);
  if (!('createQueryRunner' in database))
    return IN_MEMORY.test(file) ? owned(options) : onFile(options, file);
  if (IN_MEMORY.test(file)) return besideMemory(database, options);

  // SQLite has one writer for each file, so keys cannot share one with an application that is in a transaction.
  const beside = `${file}.gdpr-keys`;
  if (existsSync(beside)) return onFile(options, beside);
  const same = await onFile(options, file);
  const hasOtherEntities = Object.values(database.options.entities ?? []).some(
    (entity) => entity !== request.entity,
  );
  if (!hasOtherEntities || (await request.holdsKeys(same.source))) return same;
  await same.close();
  return onFile(options, beside);
}

/** The keys last as long as the database that they belong to, and not just as long as one engine. */
async function besideMemory(database: DataSource, options: DataSourceOptions): Promise<KeyDataSource> {
  const companion = companionsInMemory.get(database) ?? new (typeorm().DataSource)(options).initialize();
  companionsInMemory.set(database, companion);
  return { source: await companion, close: (): Promise<void> => Promise.resolve() };
}

function onFile(options: DataSourceOptions, file: string): Promise<KeyDataSource> {
  if (!existsSync(file)) {
    mkdirSync(dirname(resolve(file)), { recursive: true });
    closeSync(openSync(file, 'a', 0o600));
  }
  return owned({ ...options, database: file } as DataSourceOptions);
}

async function owned(options: DataSourceOptions): Promise<KeyDataSource> {
  const source = await new (typeorm().DataSource)(options).initialize();
  return { source, close: (): Promise<void> => source.destroy() };
}

function ownOptions(given: DataSourceOptions, { entity, timeoutMs }: Request): DataSourceOptions {
  const { replication, extra } = given as { replication?: { master: object }; extra?: object };
  const pool = {
    postgres: { max: POOL_SIZE, connectionTimeoutMillis: timeoutMs },
    mysql: { connectionLimit: POOL_SIZE },
    sqlite: {},
  }[dialectOf(given)];
  return {
    ...given,
    // A replica may not yet have heard of a key, or of its erasure.
    ...replication?.master,
    replication: undefined,
    extra: { ...extra, ...pool },
    entities: entity ? [entity] : [],
    subscribers: [],
    migrations: [],
    synchronize: false,
    dropSchema: false,
    migrationsRun: false,
    cache: false,
    logging: false,
    logger: undefined,
    maxQueryExecutionTime: undefined,
    ...(dialectOf(given) === 'sqlite' && { enableWAL: false }),
  } as DataSourceOptions;
}
