import { ErrorCode, GdprException } from '../exceptions';
import { isForAnotherPrefix } from '../keys/state/key-rules';
import { isTombstone, type KeyRecord } from '../keys/store/key-record';
import type { RecordCodec } from './record-codec';
import type { Row } from './record-store';
import {
  type ErasureRule,
  idsAmong,
  keyIdIn,
  rowsOf,
  ROWS_OF_A_PAGE,
  type SubjectField,
  type SubjectTable,
} from './subject-table';

const MOST_ATTEMPTS = 5;

/** One rule of `@OnErasure`, and the table that it is for. */
export interface ErasureStep {
  readonly table: SubjectTable;
  readonly rule: ErasureRule;
}

/** Columns are emptied first, since they may refer to rows that are to go. The tables' own order is kept. */
export function erasureStepsOf(tables: readonly SubjectTable[]): ErasureStep[] {
  const steps = tables.flatMap((table) => table.erasureRules.map((rule) => ({ table, rule })));
  return ['null', 'delete'].flatMap((action) => steps.filter(({ rule }) => rule.action === action));
}

/** Applies the rule to the rows of subjects who are erased now. With no key ids, it looks at all rows. */
export async function eraseRows(
  codec: RecordCodec,
  step: ErasureStep,
  keyIds: readonly string[] | undefined,
): Promise<void> {
  const { table, rule } = step;
  let left = 0;
  for await (const rows of rowsOf(table, { ids: keyIds && idsAmong(keyIds, rule.subject), dueFor: rule }))
    left += await eraseBatch(codec, step, rows);
  if (left === 0) return;
  throw new GdprException(
    ErrorCode.ErasureIncomplete,
    `@OnErasure('${rule.action}') left ${left} of the rows of ${table.name}, because a constraint in the database ` +
      `protects them or they kept changing. Look for a foreign key without ON DELETE CASCADE or SET NULL, a NOT NULL or a CHECK.`,
  );
}

/**
 * The rows are read before the key store is asked, and changed only if they are still the same. So a row that was
 * written after a reinstatement is never touched. Gives the number of rows that are left.
 */
async function eraseBatch(codec: RecordCodec, step: ErasureStep, batch: Row[]): Promise<number> {
  const { table, rule } = step;
  let rows = batch;
  for (let attempt = 1; ; attempt++) {
    const due = await ofErasedSubjects(codec, rule.subject, rows);
    if (due.length === 0 || attempt > MOST_ATTEMPTS) return due.length;
    const { done, refused } = await applyWhereAllowed(step, due);
    if (done + refused === due.length) return refused;
    rows = await table.read({ among: due, dueFor: rule, limit: ROWS_OF_A_PAGE });
  }
}

/** Halves the rows until those that a constraint protects stand alone, so that they hold up no others. */
async function applyWhereAllowed(
  step: ErasureStep,
  rows: readonly Row[],
): Promise<{ done: number; refused: number }> {
  try {
    return { done: await step.table.apply(step.rule, rows), refused: 0 };
  } catch (error) {
    if (!step.table.violatesConstraint(error)) throw error;
  }
  if (rows.length === 1) return { done: 0, refused: 1 };
  const first = await applyWhereAllowed(step, rows.slice(0, rows.length >> 1));
  const second = await applyWhereAllowed(step, rows.slice(rows.length >> 1));
  return { done: first.done + second.done, refused: first.refused + second.refused };
}

/** It asks the store and not the cache, which may not know of a reinstatement yet. */
async function ofErasedSubjects(
  { schema, fieldCodec: { keys } }: RecordCodec,
  subject: SubjectField,
  rows: readonly Row[],
): Promise<Row[]> {
  const keyIdOfRow = rows.map((row) => keyIdIn(schema, row, subject));
  const keyIds = [...new Set(keyIdOfRow.filter((keyId) => keyId !== undefined))];
  if (keyIds.length === 0) return [];
  const isErased = (record: KeyRecord | undefined): boolean =>
    record !== undefined && isTombstone(record) && !isForAnotherPrefix(record, subject.rule.prefix.length);
  const erased = await keys.indexes.replays.outsideReplays(async () => {
    const records = await keys.readRecords(keyIds);
    return keyIds.filter((_keyId, at) => isErased(records[at]));
  });
  const isDue = new Set<string | undefined>(erased);
  return rows.filter((_row, at) => isDue.has(keyIdOfRow[at]));
}
