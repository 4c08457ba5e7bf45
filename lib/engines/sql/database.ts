/** The kinds of database that can hold keys. `'mysql'` includes MariaDB. */
export type SqlDialect = 'postgres' | 'mysql' | 'sqlite';

export interface Statement {
  readonly sql: string;
  readonly parameters?: readonly string[];
}

export interface Result {
  readonly rows: readonly Record<string, unknown>[];
  readonly affected: number;
}

/** One connection, whichever driver is behind it. Where there is a server, it ends statements that take too long. */
export interface Connection {
  /** The same object for as long as the driver's connection lasts. */
  readonly identity: object;
  /** Whether several statements cost one round trip. */
  readonly isPipelined: boolean;
  /** Outside a transaction, what the statements wrote is durable when this resolves. */
  run(...statements: Statement[]): Promise<Result[]>;
  begin(): Promise<void>;
  end(how: 'COMMIT' | 'ROLLBACK'): Promise<void>;
}

/** A way to the key database. */
export interface Database {
  readonly dialect: SqlDialect;
  /**
   * Gives `work` a connection to itself, outside any transaction. None is left open if it throws. Work whose signal
   * aborts is not started, or loses its connection.
   */
  use<T>(work: (connection: Connection) => Promise<T>, signal: AbortSignal): Promise<T>;
  /** Removes what the database still keeps of overwritten rows, where that can be done. */
  scrub?(): Promise<void>;
  readonly reservation?: Reservation;
  close?(): Promise<void>;
}

/** Keeps the application's transactions from taking the last server connection of a pooler. */
export interface Reservation {
  /** Starts a transaction of the application once keys can be reached during it. Call the result when it ends. */
  admit(transaction: { begin(): Promise<unknown>; rollBack(): Promise<unknown> }): Promise<() => void>;
}

/** How long the server lets a transaction wait for its client. Other writers must have time left after that. */
export function idleLimitMs(timeoutMs: number): number {
  return Math.ceil(Math.min(timeoutMs / 2, 5000));
}
