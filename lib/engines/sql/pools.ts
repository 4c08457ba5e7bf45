import { invalidOption } from '../../core/spi';
import type { Database } from './database';
import { mysqlDatabase, type MysqlPool } from './mysql';
import { endpointOf } from './postgres/endpoint';
import type { PgPool } from './postgres/postgres-connection';
import { PostgresDatabase } from './postgres/postgres-database';

/** A `pg` pool, or a `mysql2` pool of either the promise or the callback kind. */
export type SqlPool = { connect(...args: never[]): unknown } | { getConnection(...args: never[]): unknown };

export function databaseOver(pool: SqlPool, timeoutMs: number): Database {
  const { getConnection, pool: inner, totalCount } = Object(pool) as Partial<MysqlPool & PgPool>;
  if (getConnection) return mysqlDatabase(inner ?? (pool as MysqlPool), timeoutMs);
  if (totalCount !== undefined) return new PostgresDatabase(pool as PgPool, timeoutMs);
  throw invalidOption('The option pool must be a pg Pool or a mysql2 pool, not a single connection.');
}

export function endpointOfPool(pool: SqlPool): string | undefined {
  const { options } = pool as Partial<PgPool>;
  return options && endpointOf({ ...options, url: options.connectionString, username: options.user });
}
