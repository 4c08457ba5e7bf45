import { invalidOption } from '../../core/spi';
import { withDeadline } from '../../support/deadline';
import type { Database, Result, Run, SqlDialect } from './database';

/** A `pg` pool, or a `mysql2` pool of either the promise or the callback kind. */
export type SqlPool = { connect(...args: never[]): unknown } | { getConnection(...args: never[]): unknown };

interface Connection {
  readonly run: Run;
  /** A connection that failed or hung may be inside a transaction, so it never goes back to the pool. */
  release(isBroken: boolean): void;
}

interface PgPool {
  connect(): Promise<{
    query(
      sql: string,
      parameters?: readonly unknown[],
    ): Promise<{ rows: Result['rows']; rowCount: number | null }>;
    release(destroy: boolean): void;
    on(event: 'error', listener: () => void): void;
    off(event: 'error', listener: () => void): void;
  }>;
}

type Callback<T> = (error: Error | null, result: T) => void;

interface MysqlConnection {
  query(options: object, callback: Callback<Result['rows'] | { affectedRows: number }>): void;
  release(): void;
  destroy(): void;
}

interface MysqlPool {
  getConnection(callback: Callback<MysqlConnection>): void;
  /** A promise pool keeps the callback pool here. */
  pool?: MysqlPool;
}

export function databaseOver(pool: SqlPool, timeoutMs: number): Database {
  const {
    getConnection,
    pool: inner,
    totalCount,
  } = Object(pool) as Partial<MysqlPool> & { totalCount?: number };
  if (getConnection) return pooled('mysql', () => connectMysql(inner ?? (pool as MysqlPool)), timeoutMs);
  if (totalCount !== undefined) return pooled('postgres', () => connectPg(pool as PgPool), timeoutMs);
  throw invalidOption('The option pool must be a pg Pool or a mysql2 pool, not a single connection.');
}

function pooled(dialect: SqlDialect, connect: () => Promise<Connection>, timeoutMs: number): Database {
  return {
    dialect,
    async use<T>(work: (run: Run) => Promise<T>): Promise<T> {
      const deadline = performance.now() + timeoutMs;
      const connection = await connect();
      let isBroken = false;
      try {
        // The caller has given up by now, and a late write would surprise it.
        if (performance.now() > deadline) throw new Error('no connection was free in time');
        isBroken = true;
        const result = await withDeadline(() => work(connection.run), timeoutMs);
        isBroken = false;
        return result;
      } finally {
        connection.release(isBroken);
      }
    },
  };
}

async function connectPg(pool: PgPool): Promise<Connection> {
  const client = await pool.connect();
  // The running query fails too. Without a listener, a lost connection would end the process.
  const ignore = (): void => undefined;
  client.on('error', ignore);
  return {
    async run({ sql, parameters }): Promise<Result> {
      const { rows, rowCount } = await client.query(sql, parameters);
      return { rows, affected: rowCount ?? 0 };
    },
    release(isBroken): void {
      client.release(isBroken);
      if (!isBroken) client.off('error', ignore);
    },
  };
}

async function connectMysql(pool: MysqlPool): Promise<Connection> {
  const connection = await fromCallback<MysqlConnection>((done) => pool.getConnection(done));
  return {
    async run({ sql }): Promise<Result> {
      const options = { sql, rowsAsArray: false, nestTables: false, namedPlaceholders: false };
      const result = await fromCallback<Result['rows'] | { affectedRows: number }>((done) =>
        connection.query(options, done),
      );
      return 'affectedRows' in result
        ? { rows: [], affected: result.affectedRows }
        : { rows: result, affected: 0 };
    },
    release: (isBroken): void => (isBroken ? connection.destroy() : connection.release()),
  };
}

function fromCallback<T>(start: (done: Callback<T>) => void): Promise<T> {
  return new Promise((resolve, reject) =>
    start((error, result) => (error ? reject(error) : resolve(result))),
  );
}
