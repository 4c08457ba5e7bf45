import pLimit from 'p-limit';
import type { DataSource } from 'typeorm';
import type { Database, Result, Run } from '../sql/database';

/**
 * Every user of SQLite in this process takes turns. Those of one data source share its connection, and a second
 * connection that waited for a file's lock would block the very thread that holds it.
 */
const inTurn = pLimit(1);

export async function sqliteDatabase(source: DataSource): Promise<Database> {
  const runner = source.createQueryRunner();
  const run: Run = async ({ sql, parameters = [] }): Promise<Result> => {
    const { records, affected } = await runner.query(sql, [...parameters], true);
    return { rows: (records as Result['rows'] | undefined) ?? [], affected: affected ?? 0 };
  };
  const use = <T>(work: (run: Run) => Promise<T>): Promise<T> =>
    inTurn(async () => {
      if (runner.isTransactionActive)
        throw new Error('the application has a transaction open on the key database');
      try {
        return await work(run);
      } catch (error) {
        // This fails, harmlessly, when no transaction had begun.
        await run({ sql: 'ROLLBACK' }).catch(() => undefined);
        throw error;
      }
    });

  // Overwritten keys are zeroed in the file, and a commit is on the disk when it returns.
  for (const pragma of ['secure_delete = ON', 'synchronous = EXTRA'])
    await use((run) => run({ sql: `PRAGMA ${pragma}` }));
  return {
    dialect: 'sqlite',
    use,
    async scrub(): Promise<void> {
      const { rows } = await use((run) => run({ sql: 'PRAGMA wal_checkpoint(TRUNCATE)' }));
      if (Number(rows[0]?.busy)) throw new Error('a reader keeps the old key in the write-ahead log');
    },
  };
}
