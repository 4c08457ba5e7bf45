import { ErrorCode, GdprException } from '../../core';
import { inspectRows } from '../maintenance/inspect';
import { rewriteRows } from '../maintenance/rewrite';
import { DEFAULT_BATCH_SIZE, type Scan, scanTable, whereSubjectMayBe } from '../maintenance/table-scan';
import type { Protection } from '../protection';
import type { Row } from '../seam/internals';
import type { RawValues } from '../write/encrypt-cells';

/** Clears the index values of erased data, which would otherwise still confirm a guess at it. */
export async function sweepIndexes(
  protection: Protection,
  keyIds: readonly string[] | undefined,
): Promise<void> {
  for (const entity of protection.tables) {
    const targets = entity.columns.filter(({ index }) => index);
    const indexes = targets.flatMap(({ index }) => index?.column ?? []);
    if (targets.length === 0) continue;
    const subjects = keyIds && whereSubjectMayBe(targets, keyIds);
    const scan: Scan = {
      entity,
      targets,
      batchSize: DEFAULT_BATCH_SIZE,
      where: (sql) =>
        `(${indexes.map((column) => `${sql.name(column)} IS NOT NULL`).join(' OR ')}) AND (${subjects?.(sql) ?? '1=1'})`,
    };
    const revise = async (rows: readonly Row[]): Promise<RawValues[]> =>
      (await inspectRows(protection, targets, rows)).map((cells, at) => {
        const stale = indexes.filter(
          ({ databaseName }, position) => cells[position].index === null && rows[at][databaseName] !== null,
        );
        return new Map(stale.map((column) => [column, null]));
      });
    for await (const rows of scanTable(scan)) {
      if ((await rewriteRows(scan, rows, revise)).contested === 0) continue;
      throw new GdprException(ErrorCode.ErasureIncomplete, `Rows of ${entity.metadata.name} kept changing.`);
    }
  }
}
