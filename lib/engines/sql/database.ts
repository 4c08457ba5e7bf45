/** The kinds of database that can hold keys. `'mysql'` includes MariaDB. */
export type SqlDialect = 'postgres' | 'mysql' | 'sqlite';

export interface Statement {
  readonly sql: string;
  readonly parameters?: readonly unknown[];
}

export interface Result {
  readonly rows: readonly Record<string, unknown>[];
  readonly affected: number;
}

export type Run = (statement: Statement) => Promise<Result>;

/** A way to the key database, whichever driver is behind it. */
export interface Database {
  readonly dialect: SqlDialect;
  /** Gives `work` a connection to itself, outside any transaction. None is left open if it throws. */
  use<T>(work: (run: Run) => Promise<T>): Promise<T>;
  /** Removes what the database still keeps of overwritten rows, where that can be done. */
  scrub?(): Promise<void>;
  close?(): Promise<void>;
}
