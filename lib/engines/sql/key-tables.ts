import { damagedStore, misconfiguredStore } from '../../core/spi';
import { withDeadline } from '../../support/deadline';
import { retry } from '../../support/retry';
import type { Connection, Database, Result, Statement } from './database';
import { Fitness, UnfitDatabaseError } from './fitness';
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
  /** The pool, where it is the user's. */
  readonly pool?: object;
  /** The file, on SQLite. */
  readonly file?: string;
  /** Creates the key table in place of the usual statement. */
  readonly createKeyTable?: () => Promise<void>;
  /** Ends the pool, where it is the engine's own. */
  readonly disconnect?: () => Promise<void>;
}

/** A statement, and how many rows it must change. */
export type Step = readonly [statement: Statement, affected: number];

const TABLES_DROPPED =
  "The key store's tables have been dropped. If a test did that with synchronize(true), give it withInMemoryKeys.";
const LOST_A_RACE = /40001|40P01|ER_LOCK_DEADLOCK/;

/** The connection to the key tables, which both layouts share. A call that is given no signal has its own deadline. */
export class KeyTables {
  private hasSeenTables = false;
  private locating?: Promise<Location>;
  private connected?: { database: Database; statements: Statements; fitness: Fitness };

  constructor(
    private readonly find: () => Promise<Location>,
    private readonly createsTables: boolean,
    private readonly timeoutMs: number,
  ) {}

  get statements(): Statements {
    return this.opened.statements;
  }

  get dialect(): Database['dialect'] {
    return this.opened.database.dialect;
  }

  /** Connects, and touches no table. An attempt that hangs is given up, so that the next caller makes a new one. */
  locate(): Promise<Location> {
    if (this.locating) return this.locating;
    const finding = this.find();
    return (this.locating = withDeadline(() => finding, this.timeoutMs).catch((error: unknown) => {
      this.locating = undefined;
      // Nobody is left to tell how the abandoned attempt ends.
      finding.then(leave).catch(() => undefined);
      throw error;
    }));
  }

  async open(signal?: AbortSignal): Promise<void> {
    const location = await this.locate();
    const statements = new Statements(location.tables);
    const fitness = new Fitness(statements);
    this.hasSeenTables = false;
    this.connected = { database: location.database, statements, fitness };
    try {
      if (!(await this.exist(location.tables, signal))) await this.create(location, signal);
    } catch (error) {
      // Later on this is an outage, such as a failover. At the start it is more likely a wrong address.
      throw error instanceof UnfitDatabaseError ? misconfiguredStore(error.message) : error;
    }
    this.hasSeenTables = true;
    if (!location.tables.isAxon) fitness.watchHeader();
  }

  async close(): Promise<void> {
    const location = await this.locating?.catch(() => undefined);
    this.locating = this.connected = undefined;
    if (location) await leave(location);
  }

  run(statement: Statement, signal?: AbortSignal): Promise<Result> {
    const { fitness } = this.opened;
    return this.use((connection) => fitness.run(connection, statement), signal);
  }

  /** Like `run`, but checks the connection again even where that takes a round trip. */
  runOnPrimary(statement: Statement, signal?: AbortSignal): Promise<Result> {
    const { fitness } = this.opened;
    return this.use((connection) => fitness.run(connection, statement, true), signal);
  }

  /** Commits only if each step changes as many rows as it must. */
  runAllOrNothing([first, ...others]: readonly Step[], signal?: AbortSignal): Promise<boolean> {
    const { fitness } = this.opened;
    return this.use(async (connection) => {
      await connection.begin();
      // A transaction stays on one server, so only its first statement needs the check.
      let isWhole = (await fitness.run(connection, first[0])).affected === first[1];
      for (const [statement, affected] of others)
        isWhole &&= (await connection.run(statement))[0].affected === affected;
      await connection.end(isWhole ? 'COMMIT' : 'ROLLBACK');
      return isWhole;
    }, signal);
  }

  /** Takes no signal: once a row is overwritten, its old key must go even if nobody waits any more. */
  async scrub(): Promise<void> {
    await this.opened.database.scrub?.();
  }

  private get opened(): NonNullable<KeyTables['connected']> {
    if (!this.connected) throw new Error('not connected');
    return this.connected;
  }

  /** Starts again when the database gives up a statement to break a deadlock. */
  private use<T>(work: (connection: Connection) => Promise<T>, signal?: AbortSignal): Promise<T> {
    const { database } = this.opened;
    const retriesError = (error: unknown): boolean => matches(error, LOST_A_RACE);
    const policy = { attempts: 10, firstPauseMs: 1, longestPauseMs: 150, retriesError };
    const attempts = (deadline: AbortSignal): Promise<T> =>
      retry(() => database.use(work, deadline), { ...policy, signal: deadline });
    return (signal ? attempts(signal) : withDeadline(attempts, this.timeoutMs)).catch((error: unknown) => {
      throw this.hasSeenTables && isMissingTable(error) ? damagedStore(TABLES_DROPPED) : error;
    });
  }

  private async create({ tables, createKeyTable }: Location, signal?: AbortSignal): Promise<void> {
    if (!this.createsTables) {
      throw misconfiguredStore(
        `The table ${tables.keys} or its ledger is missing. Run the key store's migration.`,
      );
    }
    const [keys, ...others] = creationOf(tables);
    for (const create of [createKeyTable ?? keys, ...others]) {
      const attempt = async (): Promise<unknown> =>
        typeof create === 'string' ? this.run({ sql: create }, signal) : create();
      // Two instances that start together can both pass IF NOT EXISTS. The second try then finds the table.
      await attempt().catch(attempt);
    }
  }

  private async exist({ isAxon }: Tables, signal?: AbortSignal): Promise<boolean> {
    try {
      await this.run(this.statements.scan('', 0), signal);
      if (!isAxon) await this.run(this.statements.readLedger(1, 0), signal);
      return true;
    } catch (error) {
      if (isMissingTable(error)) return false;
      throw error;
    }
  }
}

async function leave({ database, disconnect }: Location): Promise<void> {
  await database.close?.();
  await disconnect?.();
}

export function isMissingTable(error: unknown): boolean {
  return matches(error, /42P01|ER_NO_SUCH_TABLE|no such table/);
}

function matches(error: unknown, pattern: RegExp): boolean {
  const { code, message } = Object(error) as { code?: unknown; message?: string };
  return pattern.test(typeof code !== 'string' || code.startsWith('SQLITE') ? String(message) : code);
}
