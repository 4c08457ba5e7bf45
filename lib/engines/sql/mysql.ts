import { type Database, idleLimitMs, type Result, type Statement } from './database';
import { Lender, type PooledConnection } from './lender';

type Callback<T> = (error: Error | null, result: T) => void;
type Reply = Result['rows'] | { affectedRows: number };

interface DriverConnection {
  query(options: object, callback: Callback<Reply>): void;
  release(): void;
  destroy(): void;
}

export interface MysqlPool {
  getConnection(callback: Callback<DriverConnection>): void;
  readonly config?: { connectionLimit?: number; connectionConfig?: { connectTimeout?: number } };
  /** A promise pool keeps the callback pool here. */
  readonly pool?: MysqlPool;
}

export function mysqlDatabase(pool: MysqlPool, timeoutMs: number): Database {
  const { connectionLimit, connectionConfig = {} } = pool.config ?? {};
  // Nothing else frees the place of a connection that is never answered.
  connectionConfig.connectTimeout = Math.min(connectionConfig.connectTimeout || Infinity, timeoutMs);
  const known = new WeakMap<DriverConnection, MysqlConnection>();
  const connect = async (): Promise<MysqlConnection> => {
    const driver = await fromCallback<DriverConnection>((done) => pool.getConnection(done));
    const connection = known.get(driver) ?? new MysqlConnection(driver, timeoutMs);
    known.set(driver, connection);
    return connection;
  };
  const lender = new Lender(connect, connectionLimit || Infinity);
  return { dialect: 'mysql', use: (work, signal) => lender.use(work, signal) };
}

/** A connection to MySQL or MariaDB. Neither notices that a client has left while its statement waits for a lock. */
class MysqlConnection implements PooledConnection {
  readonly isPipelined = false;
  readonly identity = this;
  private hasLockLimits = false;

  constructor(
    private readonly driver: DriverConnection,
    private readonly timeoutMs: number,
  ) {}

  async run(...statements: Statement[]): Promise<Result[]> {
    if (!this.hasLockLimits) {
      // MySQL cannot limit the wait for a row's lock for just one statement.
      const seconds = Math.ceil(this.timeoutMs / 1000);
      await this.query(`SET SESSION innodb_lock_wait_timeout = ${seconds}, lock_wait_timeout = ${seconds}`);
      this.hasLockLimits = true;
    }
    const results: Result[] = [];
    for (const { sql } of statements) results.push(await this.query(this.withTimeLimit(sql)));
    return results;
  }

  /** The server drops a client that falls silent in the transaction, and so frees its locks. */
  async begin(): Promise<void> {
    const seconds = Math.ceil(idleLimitMs(this.timeoutMs) / 1000);
    await this.query(`SET @gdpr_wait_timeout = @@SESSION.wait_timeout, SESSION wait_timeout = ${seconds}`);
    await this.query('START TRANSACTION');
  }

  async end(how: 'COMMIT' | 'ROLLBACK'): Promise<void> {
    await this.query(how);
    await this.query('SET SESSION wait_timeout = @gdpr_wait_timeout');
  }

  release(isBroken: boolean): void {
    if (isBroken) this.driver.destroy();
    else this.driver.release();
  }

  /** The first comment is for MariaDB and the second for MySQL. Each passes over the other's. */
  private withTimeLimit(sql: string): string {
    const hinted = sql.replace(/^SELECT/, `SELECT /*+ MAX_EXECUTION_TIME(${this.timeoutMs}) */`);
    return `/*M! SET STATEMENT max_statement_time = ${this.timeoutMs / 1000} FOR */ ${hinted}`;
  }

  private async query(sql: string): Promise<Result> {
    const options = { sql, rowsAsArray: false, nestTables: false, namedPlaceholders: false };
    const reply = await fromCallback<Reply>((done) => this.driver.query(options, done));
    return 'affectedRows' in reply
      ? { rows: [], affected: reply.affectedRows }
      : { rows: reply, affected: 0 };
  }
}

function fromCallback<T>(start: (done: Callback<T>) => void): Promise<T> {
  return new Promise((resolve, reject) =>
    start((error, result) => (error ? reject(error) : resolve(result))),
  );
}
