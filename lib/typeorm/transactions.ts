import pLimit from 'p-limit';
import type { DataSource, QueryRunner } from 'typeorm';
import { isSqlite } from './sql';

let savepoints = 0;
const turns = new WeakMap<QueryRunner, ReturnType<typeof pLimit>>();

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
export function atomically<T>(runner: QueryRunner, work: () => Promise<T>): Promise<T> {
  // Releasing a savepoint drops those after it, so parallel writes on one connection take turns. These cannot nest.
  const inTurn = turns.get(runner) ?? pLimit(1);
  turns.set(runner, inTurn);
  // A subscriber to transactions may write too, and would wait for ever for the turn that called it.
  if (!runner.isTransactionActive && runner.connection.subscribers.some(followsTransactions))
    return inTransaction(runner, () => inTurn(work));
  return inTurn(() => (runner.isTransactionActive ? inSavepoint(runner, work) : inTransaction(runner, work)));
}

function followsTransactions(subscriber: object): boolean {
  return ['Start', 'Commit', 'Rollback'].some(
    (step) => `beforeTransaction${step}` in subscriber || `afterTransaction${step}` in subscriber,
  );
}

async function inSavepoint<T>(runner: QueryRunner, work: () => Promise<T>): Promise<T> {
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
