import { resolve } from 'node:path';
import type { CryptoEngine } from '../../core';
import { HEADER_ADDRESS } from '../../core/spi';
import { withDeadline } from '../../support/deadline';
import type { Result } from './database';
import { isMissingTable, type Location } from './key-tables';
import { storedAt } from './store-at';

type Query = (sql: string) => Promise<Result['rows']>;

/** Where a SQL engine keeps its keys, for tools that judge a set-up. It creates nothing. */
export class SqlStore {
  constructor(
    private readonly location: Location,
    private readonly timeoutMs: number,
  ) {}

  /** The user's own pool, which only `SqlCryptoEngine` has. */
  get pool(): object | undefined {
    return this.location.pool;
  }

  get isInMemory(): boolean {
    return this.location.file === '' || this.location.file === ':memory:';
  }

  async hasTable(): Promise<boolean> {
    try {
      await this.query(this.firstRowSql);
      return true;
    } catch (error) {
      // Opening the store reports any other failure in its own words.
      return !isMissingTable(error);
    }
  }

  /** Whether a backup of the other database would hold these very keys, by whichever host name or account it is reached. */
  async isBeside(other: { options: { database?: unknown }; query: Query }): Promise<boolean> {
    const { file } = this.location;
    if (file !== undefined)
      return resolve(file.replace(/\.gdpr-keys$/, '')) === resolve(String(other.options.database));
    const query: Query = (sql) => other.query(sql);
    const [ours, theirs] = await Promise.all(
      [this.query, query].map((ask) => ask(this.firstRowSql).catch(() => undefined)),
    );
    return ours !== undefined && JSON.stringify(ours) === JSON.stringify(theirs);
  }

  /** The header starts with the store's id, ahead of all that is secret or that changes. */
  private get firstRowSql(): string {
    const { keys, id, body, isAxon } = this.location.tables;
    if (isAxon) return `SELECT MIN(${id}) AS mark FROM ${keys}`;
    return `SELECT SUBSTR(${body}, 1, 45) AS mark FROM ${keys} WHERE ${id} = '${HEADER_ADDRESS}'`;
  }

  private readonly query: Query = (sql) =>
    withDeadline(
      (signal) =>
        this.location.database.use(async (connection) => (await connection.run({ sql }))[0].rows, signal),
      this.timeoutMs,
    );
}

/** `undefined` for another kind of engine, and for one that cannot connect, which opening it reports. */
export async function sqlStoreOf(engine: CryptoEngine): Promise<SqlStore | undefined> {
  const stored = storedAt(engine);
  const location = await stored?.tables.locate().catch(() => undefined);
  return stored && location && new SqlStore(location, stored.timeoutMs);
}
