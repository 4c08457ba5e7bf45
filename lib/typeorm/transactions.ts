import type { DataSource, QueryRunner } from 'typeorm';
import { OwnStatements } from './seam/own-statements';
import { isPostgres } from './sql';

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

/** The transaction that the application asked for. It joins the open one, or runs in one of its own. */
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

/** What becomes of a write that fails halfway and cannot be rolled back. */
export interface Recovery {
  /** Takes back what the work wrote, or throws an error that says what is left. */
  undo(cause: unknown): Promise<void> | void;
  /** Set if `undo` leaves something, so that a savepoint is worth its two statements. */
  readonly needsSavepoint?: boolean;
}

/**
 * Makes several statements stand for one of TypeORM's. The work must send them through the runner that it is given.
 * Other calls may share the connection, and a rollback would undo their writes too. So a failure is rolled back only
 * if nobody else has sent anything, and is otherwise left to the recovery.
 */
export async function asOneWrite<T>(
  shared: QueryRunner,
  work: (runner: QueryRunner) => Promise<T>,
  recovery: Recovery,
): Promise<T> {
  const own = new OwnStatements(shared);
  const scope = await openScope(own, recovery);
  let result: T;
  try {
    result = await work(own.runner);
  } catch (error) {
    // After a failed statement, PostgreSQL itself takes nothing but a rollback.
    const isAborted = isPostgres(shared.connection) && (error as Error).name === 'QueryFailedError';
    if (isAborted || (scope && own.areAlone)) await scope?.rollBack().catch(() => undefined);
    else {
      try {
        await recovery.undo(error);
      } finally {
        await scope?.keep().catch(() => undefined);
      }
    }
    throw error;
  }
  await scope?.keep();
  return result;
}

interface Scope {
  keep(): Promise<unknown>;
  rollBack(): Promise<unknown>;
}

async function openScope(own: OwnStatements, { needsSavepoint }: Recovery): Promise<Scope | undefined> {
  const { runner } = own;
  if (!runner.isTransactionActive) {
    await runner.startTransaction();
    const rollBack = (): Promise<void> => runner.rollbackTransaction();
    const keep = (): Promise<void> =>
      runner.commitTransaction().catch(async (error: unknown) => {
        await rollBack().catch(() => undefined);
        throw error;
      });
    return { keep, rollBack };
  }
  if (!needsSavepoint || isPostgres(runner.connection)) return undefined;
  const savepoint = `SAVEPOINT gdpr_${++savepoints}`;
  await runner.query(savepoint);
  // Releasing a savepoint also drops those that others have made since.
  const keep = async (): Promise<unknown> => own.areAlone && runner.query(`RELEASE ${savepoint}`);
  return { keep, rollBack: () => runner.query(`ROLLBACK TO ${savepoint}`).then(keep) };
}
