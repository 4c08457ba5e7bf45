/** One open database, as the work after an erasure sees it: clearing indexes, and whatever else its rows need. */
export interface IndexSweeper {
  /**
   * A name for each table that has such work, which is the same in every process. It is `undefined` for a table that
   * no other process can reach and that does not outlive its connection.
   */
  indexedTables(): readonly (string | undefined)[];
  /** Says what is done besides clearing indexes. When that changes, the work is done for all earlier erasures too. */
  work?(): readonly string[];
  /** Does the work for those of these key ids that are erased, or with `undefined` for every erased key. */
  sweep(keyIds: readonly string[] | undefined): Promise<void>;
  /** True while somebody else's rollback could undo a sweep, which then does not count as done. */
  mayBeRolledBack?(): boolean;
}

/** Starts the name of work on a table's rows that has nothing to do with its index tokens. */
export const ROW_WORK = 'rows of ';

export function lastingTablesOf(sweeper: IndexSweeper): string[] {
  return sweeper.indexedTables().filter((name) => name !== undefined);
}

/** Resolves to whether what was done will last. */
export async function sweepForGood(
  sweeper: IndexSweeper,
  keyIds: readonly string[] | undefined,
): Promise<boolean> {
  const wasAtRisk = sweeper.mayBeRolledBack?.();
  await sweeper.sweep(keyIds);
  return !wasAtRisk && !sweeper.mayBeRolledBack?.();
}
