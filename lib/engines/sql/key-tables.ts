import type { StoredKey } from '../../core';
import { misconfiguredStore, untilSettled } from '../../core/spi';
import type { Database, Result, Run, Statement } from './database';
import { Statements } from './statements';
import { creationOf, type Tables } from './tables';

/** Options of both SQL engines. */
export interface TableCreationOptions {
  /** Whether to create missing tables on first use. Default `true`. */
  createTables?: boolean;
}

/** A database and the names in it, found only when the engine first connects. */
export interface Location {
  readonly database: Database;
  readonly tables: Tables;
  /** Creates the key table in place of the usual statement. */
  readonly createKeyTable?: () => Promise<void>;
}

const MISSING_TABLE = /42P01|ER_NO_SUCH_TABLE|no such table/;
const LOST_A_RACE = /40001|40P01|ER_LOCK_DEADLOCK/;

/** The connection to the key tables, which both layouts share. */
export class KeyTables {
  private locating?: Promise<Location>;
  private connected?: { database: Database; statements: Statements };

  constructor(
    private readonly locate: () => Promise<Location>,
    private readonly createsTables: boolean,
  ) {}

  get statements(): Statements {
    return this.connection.statements;
  }

  get database(): Database {
    return this.connection.database;
  }

  async open(): Promise<void> {
    const location = await (this.locating ??= this.locate().catch((error: unknown) => {
      this.locating = undefined;
      throw error;
    }));
    this.connected = { database: location.database, statements: new Statements(location.tables) };
    if (Number((await this.run(this.statements.fitness())).rows[0].unfit)) {
      throw misconfiguredStore(
        'The key database is a standby or read-only, or has autocommit off. Use the primary, with autocommit on.',
      );
    }
    if (!(await this.exist(location.tables))) await this.create(location);
  }

  async close(): Promise<void> {
    const location = await this.locating?.catch(() => undefined);
    this.locating = this.connected = undefined;
    await location?.database.close?.();
  }

  run(statement: Statement): Promise<Result> {
    return this.use((run) => run(statement));
  }

  /** Starts again when the database gives up a statement to break a deadlock. */
  use<T>(work: (run: Run) => Promise<T>): Promise<T> {
    const attempt = (): Promise<T | undefined> =>
      this.database.use(work).catch((error: unknown) => {
        if (matches(error, LOST_A_RACE)) return undefined;
        throw error;
      });
    return untilSettled('write to the key tables', attempt, 10);
  }

  async selectKeys(statement: Statement): Promise<StoredKey[]> {
    const { rows } = await this.run(statement);
    return rows.map(({ address, revision, body }) => ({
      address: String(address),
      revision: Number(revision),
      body: String(body),
    }));
  }

  private get connection(): NonNullable<KeyTables['connected']> {
    if (!this.connected) throw new Error('not connected');
    return this.connected;
  }

  private async create({ tables, createKeyTable }: Location): Promise<void> {
    if (!this.createsTables) {
      throw misconfiguredStore(
        `The table ${tables.keys} or its ledger is missing. Run the key store's migration.`,
      );
    }
    const [keys, ...others] = creationOf(tables);
    for (const create of [createKeyTable ?? keys, ...others]) {
      const attempt = async (): Promise<unknown> =>
        typeof create === 'string' ? this.run({ sql: create }) : create();
      // Two instances that start together can both pass IF NOT EXISTS. The second try then finds the table.
      await attempt().catch(attempt);
    }
  }

  private async exist({ isAxon }: Tables): Promise<boolean> {
    try {
      await this.run(this.statements.scan('', 0));
      if (!isAxon) await this.run(this.statements.readLedger(1, 0));
      return true;
    } catch (error) {
      if (matches(error, MISSING_TABLE)) return false;
      throw error;
    }
  }
}

function matches(error: unknown, pattern: RegExp): boolean {
  const { code, message } = Object(error) as { code?: string; message?: string };
  return pattern.test(code === undefined || code.startsWith('SQLITE') ? String(message) : code);
}
