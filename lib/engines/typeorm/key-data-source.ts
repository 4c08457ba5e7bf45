import { closeSync, existsSync, mkdirSync, openSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import type { DataSource, DataSourceOptions, EntityTarget } from 'typeorm';
import { type Credentials, endpointOf } from '../sql/postgres/endpoint';
import { dialectOf } from './dialects';
import type { KeyEntity } from './key-entity';
import { typeorm } from './typeorm';

const POOL_SIZE = 4;
const CREDENTIALS = ['url', 'host', 'port', 'socketPath', 'username', 'password', 'database'];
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

export function endpointOfSource(options: DataSourceOptions): string | undefined {
  return options.type === 'postgres' ? endpointOf(onMaster(options) as Credentials) : undefined;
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
  if (dialectOf(options) !== 'sqlite') return onServer(options, request);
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

/** Keys go to the master, because a replica may not yet have heard of a key, or of its erasure. */
async function onServer(options: DataSourceOptions, request: Request): Promise<KeyDataSource> {
  const master = await owned(onMaster(options));
  const mixed = { ...options, ...masterOf(options), replication: undefined } as DataSourceOptions;
  if (CREDENTIALS.every((name) => Reflect.get(mixed, name) === Reflect.get(master.source.options, name)))
    return master;

  // Version 0.1 let settings from outside `replication`, such as a `url`, choose the database. Its keys stay in use.
  let other: KeyDataSource | undefined;
  let chosen: KeyDataSource | undefined;
  try {
    // TypeORM ignores those settings, so they need not lead anywhere.
    if (!(await request.holdsKeys(master.source))) other = await owned(mixed).catch(() => undefined);
    return (chosen = other && (await request.holdsKeys(other.source)) ? other : master);
  } finally {
    for (const opened of [master, other]) if (opened !== chosen) await opened?.close();
  }
}

/** With `replication`, TypeORM takes the address and the account from `master` alone. */
function onMaster(options: DataSourceOptions): DataSourceOptions {
  const master = masterOf(options);
  if (!master) return options;
  const others = Object.entries(options).filter(
    ([name]) => name !== 'replication' && !CREDENTIALS.includes(name),
  );
  return { ...Object.fromEntries(others), ...master } as DataSourceOptions;
}

function masterOf(options: DataSourceOptions): object | undefined {
  return (options as { replication?: { master: object } }).replication?.master;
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
  const { extra } = given as { extra?: object };
  const pool = {
    postgres: { max: POOL_SIZE, connectionTimeoutMillis: timeoutMs, query_timeout: timeoutMs },
    mysql: { connectionLimit: POOL_SIZE, connectTimeout: timeoutMs },
    sqlite: {},
  }[dialectOf(given)];
  return {
    ...given,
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
