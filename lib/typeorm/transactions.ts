import type { DataSource, QueryRunner } from 'typeorm';
import { isSqlite } from './sql';

let savepoints = 0;

/** Uses the given runner, or one that is released afterwards. */
export async function withRunner<T>(
  dataSource: DataSource,
  given: QueryRunner | undefined,
  work: (runner: QueryRunner) => Promise<T>,
): Promise<T> {
  const runner = given ?? dataSource.createQueryRunner();
  try {
    return await work(runner);
  } finally {
    if (!given) await runner.release();
  }
}

/** Joins the open transaction, or runs in one of its own. */
export async function inTransaction<T>(runner: QueryRunner, work: () => Promise<T>): Promise<T> {
  if (runner.isTransactionActive) return work();
  await runner.startTransaction();
  try {
    const result = await work();
    await runner.commitTransaction();
    return result;
  } catch (error) {
    // The first failure is the one to report.
    await runner.rollbackTransaction().catch(() => undefined);
    throw error;
  }
}

/** Makes several statements fail as one, also inside a transaction whose owner catches the failure. */
export async function atomically<T>(runner: QueryRunner, work: () => Promise<T>): Promise<T> {
  if (!runner.isTransactionActive) return inTransaction(runner, work);
  const savepoint = `SAVEPOINT gdpr_${++savepoints}`;
  await runner.query(savepoint);
  const release = (): Promise<unknown> =>
    runner.query(`RELEASE ${savepoint}`).catch((error: unknown) => {
      // All callers share SQLite's one connection, so another may have ended the transaction.
      if (!isSqlite(runner.connection)) throw error;
    });
  try {
    const result = await work();
    await release();
    return result;
  } catch (error) {
    await runner.query(`ROLLBACK TO ${savepoint}`).then(release, () => undefined);
    throw error;
  }
}
