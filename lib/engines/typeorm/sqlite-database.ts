import type { DataSource } from 'typeorm';
import { Limiter } from '../../support/limiter';
import type { Connection, Database, Result, Statement } from '../sql/database';

/**
 * Every user of SQLite in this process takes turns. Those of one data source share its connection, and a second
 * connection that waited for a file's lock would block the very thread that holds it.
 */
const turns = new Limiter(1);

const SETTINGS = [
  // Overwritten keys are zeroed in the file.
  'secure_delete = ON',
  // A journal that outlives its transaction, as in the modes PERSIST and EXCLUSIVE, is emptied.
  'journal_size_limit = 0',
  // A commit is on the disk when it returns.
  'synchronous = EXTRA',
];

export async function sqliteDatabase(source: DataSource): Promise<Database> {
  const runner = source.createQueryRunner();
  const query = async ({ sql, parameters = [] }: Statement): Promise<Result> => {
    const { records, affected } = await runner.query(sql, [...parameters], true);
    return { rows: (records as Result['rows'] | undefined) ?? [], affected: affected ?? 0 };
  };
  const connection: Connection = {
    identity: runner,
    isPipelined: false,
    async run(...statements): Promise<Result[]> {
      const results: Result[] = [];
      for (const statement of statements) results.push(await query(statement));
      return results;
    },
    begin: async () => void (await query({ sql: 'BEGIN IMMEDIATE' })),
    end: async (how) => void (await query({ sql: how })),
  };
  const use = <T>(work: (connection: Connection) => Promise<T>, signal?: AbortSignal): Promise<T> =>
    turns.run(async () => {
      if (runner.isTransactionActive)
        throw new Error('the application has a transaction open on the key database');
      try {
        return await work(connection);
      } catch (error) {
        // This fails, harmlessly, when no transaction had begun.
        await connection.end('ROLLBACK').catch(() => undefined);
        throw error;
      }
    }, signal);
  const pragma = async (text: string): Promise<Result['rows'][0] | undefined> =>
    (await use(() => query({ sql: `PRAGMA ${text}` }))).rows[0];

  for (const setting of SETTINGS) await pragma(setting);
  // With no journal on the disk, a crash can damage the file. A database in memory ignores this.
  if (/^(off|memory)$/.test(String((await pragma('journal_mode'))?.journal_mode)))
    await pragma('journal_mode = DELETE');
  return {
    dialect: 'sqlite',
    use,
    async scrub(): Promise<void> {
      if (Number((await pragma('wal_checkpoint(TRUNCATE)'))?.busy))
        throw new Error('a reader keeps the old key in the write-ahead log');
    },
  };
}
