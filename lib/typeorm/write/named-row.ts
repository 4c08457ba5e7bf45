import { isIntegerColumn, isTextColumn, typeOf } from '../model/column-types';
import type { ProtectedEntity } from '../model/protected-entity';
import { hasOneSpelling, isReadBackAsGiven, UUID } from '../model/subject-spelling';
import { storedSubject, type SubjectOf } from '../model/subject-values';
import type { Column, UpdateBuilder } from '../seam/internals';
import { requiredValuesOf } from '../seam/matched-rows';
import { TableSql } from '../sql';
import type { UpdateValues } from './update-values';

/** The one row that an update names by its primary key, when the statement itself says whose it is. */
export interface NamedRow {
  readonly subjects: SubjectOf;
  /** Set if the database may take another spelling for the id. A row that fails it has another key. */
  readonly exactly?: { readonly condition: string; readonly sql: TableSql };
}

export function namedRowOf(
  { metadata, subjectColumns }: ProtectedEntity,
  builder: UpdateBuilder,
  values: UpdateValues,
): NamedRow | undefined {
  if (values.storedDates.length > 0) return undefined;
  const required = requiredValuesOf(builder);
  if (!metadata.primaryColumns.every((column) => required.has(column))) return undefined;
  const subjects: SubjectOf = (column) =>
    required.has(column) ? storedSubject(column, required.get(column)) : values.newSubjects.get(column);
  const isKnown = (column: Column): boolean =>
    required.has(column) ? isPlainId(column, required.get(column)) : isReplacedWhole(column, values);
  if (!subjectColumns.every(isKnown) || values.changedSubjects(subjects).length > 0) return undefined;

  const loose = subjectColumns.filter(
    (column) => required.has(column) && !hasOneSpelling(column) && !UUID.test(required.get(column) as string),
  );
  if (loose.length === 0) return { subjects };
  const sql = new TableSql(metadata);
  const conditions = loose.map((column) =>
    sql.spelledAlike(sql.name(column), sql.bind(required.get(column))),
  );
  return { subjects, exactly: { condition: conditions.join(' AND '), sql } };
}

/** Whether the database compares the value as it is. MySQL takes any text for the number 0, for one. */
function isPlainId(column: Column, raw: unknown): boolean {
  const source = column.referencedColumn ?? column;
  const isString = typeof raw === 'string' && raw !== '';
  const fits = isIntegerColumn(source)
    ? isString || Number.isSafeInteger(raw)
    : isString && (isTextColumn(source) || typeOf(source) === 'uuid');
  return fits && isReadBackAsGiven(source, raw);
}

/** The old subject does not matter if the update sets a new one and all of its fields, and no other row refers to it. */
function isReplacedWhole(column: Column, { newSubjects, movable }: UpdateValues): boolean {
  const isReferredTo = column.entityMetadata.connection.entityMetadatas.some(({ foreignKeys }) =>
    foreignKeys.some(({ referencedColumns }) => referencedColumns.includes(column)),
  );
  return newSubjects.has(column) && movable.length === 0 && !isReferredTo;
}
