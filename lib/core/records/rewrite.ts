import type { RecordField, RecordStore, Row } from './record-store';

const MOST_ATTEMPTS = 5;

/** Says what to change in each row, in order. An empty result leaves its row alone. */
type Reviser = (rows: readonly Row[]) => Promise<Row[]>;

/**
 * Writes each row's changes only if the row is still as it was read, and otherwise revises it afresh. So a
 * concurrent write is never overwritten.
 */
export async function rewriteRows(
  store: RecordStore,
  fields: readonly RecordField[],
  rows: readonly Row[],
  revise: Reviser,
): Promise<{ changed: number; contested: number }> {
  let changed = 0;
  let pending = rows;
  for (let attempt = 0; attempt < MOST_ATTEMPTS && pending.length > 0; attempt++) {
    const revisions = await revise(pending);
    const due = pending
      .map((row, at) => ({ row, values: revisions[at] }))
      .filter(({ values }) => Object.keys(values).length > 0);
    const outcome = due.length > 0 ? await store.compareAndSet(fields, due) : { written: 0, newer: [] };
    changed += outcome.written;
    pending = outcome.newer;
  }
  return { changed, contested: pending.length };
}
