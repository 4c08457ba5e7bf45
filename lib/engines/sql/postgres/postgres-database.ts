import type { Connection, Database } from '../database';
import { Lender } from '../lender';
import { PinnedConnection } from './pinned-connection';
import { type PgPool, PostgresConnection } from './postgres-connection';

const guarded = new WeakSet<PgPool>();

export class PostgresDatabase implements Database {
  readonly dialect = 'postgres';
  readonly reservation: PinnedConnection;

  constructor(pool: PgPool, timeoutMs: number) {
    // The pool drops an idle connection that is lost, as in a restart, and then ends the process unless it is heard.
    if (!guarded.has(pool)) pool.on?.('error', () => undefined);
    guarded.add(pool);
    // Nothing else frees the place of a connection that is never answered.
    if (pool.options) pool.options.connectionTimeoutMillis ||= timeoutMs;
    const connect = async (): Promise<PostgresConnection> =>
      new PostgresConnection(await pool.connect(), timeoutMs);
    this.reservation = new PinnedConnection(new Lender(connect, pool.options?.max ?? Infinity), timeoutMs);
  }

  use<T>(work: (connection: Connection) => Promise<T>, signal: AbortSignal): Promise<T> {
    return this.reservation.use(work, signal);
  }

  close(): Promise<void> {
    return this.reservation.close();
  }
}
