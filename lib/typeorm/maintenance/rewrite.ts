import { isDeepStrictEqual } from 'node:util';
import type { Row } from '../seam/internals';
import { isSqlite, TableSql } from '../sql';
import { inTransaction, withRunner } from '../transactions';
import type { RawValues } from '../write/encrypt-cells';
import { primaryKeyOf, type Scan, scannedColumnsOf } from './table-scan';

const MOST_ATTEMPTS = 5;

/** Says what to change in each row, in order. An empty map leaves its row alone. */
export type Reviser = (rows: readonly Row[]) => Promise<RawValues[]>;

/**
 * Writes each row's changes only if the row is still as it was read, and otherwise revises it afresh. So a
 * concurrent write is never overwritten. Version and update-date columns stay as they are.
 */
export async function rewriteRows(
  scan: Scan,
  rows: readonly Row[],
  revise: Reviser,
): Promise<{ changed: number; contested: number }> {
  let changed = 0;
  let pending = rows;
  for (let attempt = 0; attempt < MOST_ATTEMPTS && pending.length > 0; attempt++) {
    const revisions = await revise(pending);
    const due = pending
      .map((row, at) => ({ row, values: revisions[at] }))
      .filter(({ values }) => values.size > 0);
    const outcome = due.length > 0 ? await writeUnchanged(scan, due) : { written: 0, newer: [] };
    changed += outcome.written;
    pending = outcome.newer;
  }
  return { changed, contested: pending.length };
}

function writeUnchanged(
  scan: Scan,
  due: readonly { row: Row; values: RawValues }[],
): Promise<{ written: number; newer: Row[] }> {
  const { metadata } = scan.entity;
  const columns = scannedColumnsOf(scan);
  const identityOf = (row: Row): string => JSON.stringify(primaryKeyOf(scan.entity, row));
  return withRunner(metadata.connection, undefined, (runner) =>
    inTransaction(runner, async () => {
      // Compared here and not in SQL, where JSON has no equality and MySQL takes "Bob" for "bob".
      const select = new TableSql(metadata);
      const key = metadata.primaryColumns.map((column) => select.name(column)).join(', ');
      const keys = due.map(
        ({ row }) =>
          `(${primaryKeyOf(scan.entity, row)
            .map((value) => select.bind(value))
            .join(', ')})`,
      );
      const { rows } = await select.run(
        runner,
        `${select.select(columns)} WHERE (${key}) IN (${keys.join(', ')}) ORDER BY ${key}${select.lock}`,
      );
      const present = new Map(rows.map((row) => [identityOf(row), row]));

      const outcome = { written: 0, newer: [] as Row[] };
      for (const { row, values } of due) {
        const now = present.get(identityOf(row));
        if (!now) continue;
        const sql = new TableSql(metadata);
        // SQLite took no lock, but compares exactly.
        const where = sql.matches(isSqlite(metadata.connection) ? columns : metadata.primaryColumns, row);
        if (isDeepStrictEqual(now, row) && (await sql.run(runner, sql.update(values, where))).affected > 0)
          outcome.written++;
        else outcome.newer.push(now);
      }
      return outcome;
    }),
  );
}
