import { idleLimitMs, type Result, type Statement } from '../database';
import type { PooledConnection } from '../lender';
import { Pipeline, type Wire } from './pipeline';

export interface PgClient {
  /** pg-native has none. */
  readonly connection?: Partial<Wire>;
  /** In this mode the driver refuses custom queries. */
  readonly pipeline?: boolean;
  query(pipeline: Pipeline): unknown;
  query(
    sql: string,
    parameters?: readonly string[],
  ): Promise<{ rows: Result['rows']; rowCount: number | null }>;
  release(destroy: boolean): void;
  on(event: 'error', listener: () => void): void;
  off(event: 'error', listener: () => void): void;
}

export interface PgPool {
  readonly totalCount: number;
  readonly options?: {
    readonly max?: number;
    readonly connectionString?: string;
    readonly user?: string;
    connectionTimeoutMillis?: number;
  };
  connect(): Promise<PgClient>;
  on?(event: 'error', listener: () => void): void;
}

const BEGIN = { sql: 'BEGIN ISOLATION LEVEL READ COMMITTED' };
const MAY_IDLE = { sql: 'SET LOCAL idle_in_transaction_session_timeout = 0' };

/**
 * A borrowed PostgreSQL connection. Its settings are made anew in each transaction, because a pooler may run the next
 * one on another server connection, and would pass a session's settings on to other clients.
 */
export class PostgresConnection implements PooledConnection {
  readonly isPipelined: boolean;
  isLost = false;
  private readonly settings: Statement;
  private transaction?: 'due' | 'open';
  private isPinned = false;
  // The running query fails too. Without a listener, a lost connection would end the process.
  private readonly onError = (): void => void (this.isLost = true);

  constructor(
    readonly identity: PgClient,
    timeoutMs: number,
  ) {
    this.isPipelined = identity.connection?.parse !== undefined && !identity.pipeline;
    this.settings = settingsFor(timeoutMs);
    identity.on('error', this.onError);
  }

  async run(...statements: Statement[]): Promise<Result[]> {
    const [opening, ending] = this.surroundings();
    if (this.transaction) this.transaction = 'open';
    const results = await this.send([...opening, ...statements, ...ending]);
    return results.slice(opening.length, opening.length + statements.length);
  }

  /** The transaction is opened in the round trip of its first statement. */
  begin(): Promise<void> {
    this.transaction = 'due';
    return Promise.resolve();
  }

  async end(how: 'COMMIT' | 'ROLLBACK'): Promise<void> {
    this.transaction = undefined;
    await this.send(this.ending(how));
  }

  /**
   * From here on, an empty transaction is open between statements, so that a pooler leaves this client its server
   * connection. That transaction has no lock and no snapshot, and does not hold vacuum back.
   */
  async pin(): Promise<void> {
    await this.send([BEGIN, MAY_IDLE]);
    this.isPinned = true;
  }

  async unpin(): Promise<void> {
    this.isPinned = false;
    await this.end('ROLLBACK');
  }

  release(isBroken: boolean): void {
    this.identity.release(isBroken);
    if (!isBroken) this.identity.off('error', this.onError);
  }

  /** What must be sent before and after the next statements. */
  private surroundings(): [opening: Statement[], ending: Statement[]] {
    if (this.transaction === 'open') return [[], []];
    const opening = this.isPinned ? [this.settings] : [BEGIN, this.settings];
    if (this.transaction === 'due') return [opening, []];
    // A pipeline is a transaction by itself, unless one is open.
    return this.isPipelined && !this.isPinned ? [[this.settings], []] : [opening, this.ending('COMMIT')];
  }

  private ending(how: string): Statement[] {
    return this.isPinned ? [{ sql: `${how} AND CHAIN` }, MAY_IDLE] : [{ sql: how }];
  }

  private async send(statements: readonly Statement[]): Promise<Result[]> {
    if (this.isPipelined) {
      return new Promise((resolve, reject) => {
        this.identity.query(
          new Pipeline(statements, (error, results) => (error ? reject(error) : resolve(results))),
        );
      });
    }
    const results: Result[] = [];
    for (const { sql, parameters } of statements) {
      const { rows, rowCount } = await this.identity.query(sql, parameters);
      results.push({ rows, affected: rowCount ?? 0 });
    }
    return results;
  }
}

/** The statement's time limit covers its waits for locks. Only `remote_apply` is stricter than `on`. */
function settingsFor(timeoutMs: number): Statement {
  return {
    sql:
      `SELECT set_config('statement_timeout', '${timeoutMs}', true), ` +
      `set_config('idle_in_transaction_session_timeout', '${idleLimitMs(timeoutMs)}', true), ` +
      `set_config('synchronous_commit', ` +
      `CASE current_setting('synchronous_commit') WHEN 'remote_apply' THEN 'remote_apply' ELSE 'on' END, true)`,
  };
}
