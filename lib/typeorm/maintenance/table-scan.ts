import { isBinaryColumn, isIntegerColumn } from '../model/column-types';
import { type ProtectedColumn, type ProtectedEntity, subjectColumnsOf } from '../model/protected-entity';
import { isStoredAsSpelled } from '../model/subject-values';
import type { Column, Row } from '../seam/internals';
import { TableSql } from '../sql';
import { withRunner } from '../transactions';

export const DEFAULT_BATCH_SIZE = 500;

export interface Scan {
  readonly entity: ProtectedEntity;
  readonly targets: readonly ProtectedColumn[];
  readonly batchSize: number;
  readonly where?: (sql: TableSql) => string | undefined;
  /** The primary key of the last row that has been dealt with. */
  readonly after?: readonly unknown[];
}

export function scannedColumnsOf({ entity, targets }: Pick<Scan, 'entity' | 'targets'>): Column[] {
  const own = targets.flatMap(({ column, index }) => (index ? [column, index.column] : [column]));
  return [...entity.metadata.primaryColumns, ...subjectColumnsOf(targets), ...own];
}

export function primaryKeyOf({ metadata }: ProtectedEntity, row: Row): unknown[] {
  return metadata.primaryColumns.map(({ databaseName }) => row[databaseName]);
}

/** A table's raw rows in batches, by primary key, soft-deleted ones included. It holds no connection in between. */
export async function* scanTable(scan: Scan): AsyncGenerator<Row[]> {
  const { entity, batchSize, where } = scan;
  const { metadata } = entity;
  for (let { after } = scan; ;) {
    const sql = new TableSql(metadata);
    const key = metadata.primaryColumns.map((column) => `${sql.table}.${sql.name(column)}`).join(', ');
    const conditions = [
      where?.(sql),
      after && `(${key}) > (${after.map((value) => sql.bind(value)).join(', ')})`,
    ].filter(Boolean);
    const filter = conditions.length > 0 ? ` WHERE (${conditions.join(') AND (')})` : '';
    const statement = `${sql.select(scannedColumnsOf(scan))}${filter} ORDER BY ${key} LIMIT ${batchSize}`;
    const { rows } = await withRunner(metadata.connection, undefined, (runner) => sql.run(runner, statement));
    if (rows.length > 0) yield rows;
    if (rows.length < batchSize) return;
    after = primaryKeyOf(entity, rows[batchSize - 1]);
  }
}

/** Narrows a scan to the rows that may be under these keys. It can match too many, so check each row's key. */
export function whereSubjectMayBe(
  targets: readonly ProtectedColumn[],
  keyIds: readonly string[],
): (sql: TableSql) => string | undefined {
  const subjects = [...new Set(targets.flatMap((target) => target.subjects))];
  // Only the transformer knows how such an id is stored.
  if (subjects.some(({ column }) => (column.referencedColumn ?? column).transformer)) return () => undefined;
  return (sql) => {
    const conditions = subjects.flatMap(({ rule: { prefix }, column }) =>
      keyIds
        .filter((keyId) => keyId.startsWith(prefix))
        .flatMap((keyId) => spellingsOf(column.referencedColumn ?? column, keyId.slice(prefix.length)))
        .map((id) =>
          isIntegerColumn(column.referencedColumn ?? column)
            ? `${sql.name(column)} = ${String(id)}`
            : `${sql.name(column)} = ${sql.bind(id)}`,
        ),
    );
    return conditions.join(' OR ') || '0=1';
  };
}

/** Integers come back checked, and go into the SQL as literals so that one out of the column's range is no error. */
function spellingsOf(column: Column, id: string): (string | Buffer)[] {
  if (isBinaryColumn(column) || column.type === 'binary') return [Buffer.from(id, 'hex')];
  if (!isStoredAsSpelled(column, id)) return [];
  // A UUID has one key in either case, and a text column keeps the case that it was given.
  return [
    ...new Set([id, id.replace(/[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/, (uuid) => uuid.toUpperCase())]),
  ];
}
