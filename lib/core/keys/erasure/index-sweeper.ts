/** One open database, as the clearing of blind indexes sees it. */
export interface IndexSweeper {
  /**
   * A name for each table that has indexes, which is the same in every process. It is `undefined` for a table that
   * no other process can reach and that does not outlive its connection.
   */
  indexedTables(): readonly (string | undefined)[];
  /** Clears the blind index values of these key ids, or with `undefined` those of every erased key. */
  sweep(keyIds: readonly string[] | undefined): Promise<void>;
}

export function lastingTablesOf(sweeper: IndexSweeper): string[] {
  return sweeper.indexedTables().filter((name) => name !== undefined);
}
