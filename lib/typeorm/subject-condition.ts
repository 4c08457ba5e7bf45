import { isBinaryColumn, isIntegerColumn } from './model/column-types';
import { isStoredAsSpelled } from './model/subject-spelling';
import type { Column } from './seam/internals';
import type { TableSql } from './sql';

/** True for a row in which one of the columns holds one of its ids. `undefined` if SQL cannot tell. */
export function subjectCondition(
  sql: TableSql,
  columns: readonly Column[],
  ids: ReadonlyMap<string, readonly string[]>,
): string | undefined {
  // Only the transformer knows how such an id is stored.
  if (columns.some((column) => (column.referencedColumn ?? column).transformer)) return undefined;
  const conditions = columns.flatMap((column) => {
    const source = column.referencedColumn ?? column;
    const values = (ids.get(column.databaseName) ?? [])
      .flatMap((id) => spellingsOf(source, id))
      .map((id) => (isIntegerColumn(source) ? String(id) : sql.bind(id)));
    // SQLite refuses a chain of a thousand ORs.
    if (values.length > 1) return `${sql.name(column)} IN (${values.join(', ')})`;
    return values.map((value) => `${sql.name(column)} = ${value}`);
  });
  return conditions.join(' OR ') || '0=1';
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
