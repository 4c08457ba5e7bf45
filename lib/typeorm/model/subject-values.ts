import { DataException, ErrorCode } from '../../core';
import { refused } from '../errors';
import { transformFrom, transformTo } from '../seam/boxed-values';
import type { Column, Row } from '../seam/internals';
import { typeOf } from './column-types';
import type { ProtectedColumn, SubjectColumn } from './protected-entity';
import { isPadded, isReadBackAsGiven } from './subject-spelling';

export type SubjectOf = (column: Column) => unknown;

export function idsOf({ subjects }: ProtectedColumn, idOf: SubjectOf): unknown[] {
  return subjects.map(({ column }) => idOf(column));
}

export function clearField(column: Column): Omit<SubjectColumn, 'rule'> {
  return { column, name: column.databaseName, fromStored: (raw) => storedSubject(column, raw) };
}

/** The id as the application knows it, given what the driver returned. */
export function storedSubject(column: Column, raw: unknown): unknown {
  const source = column.referencedColumn ?? column;
  if (raw == null) return raw;
  const id: unknown = source.entityMetadata.connection.driver.prepareHydratedValue(raw, source);
  return typeof id === 'string' && id.endsWith(' ') && isPadded(source) ? id.replace(/ +$/, '') : id;
}

export function storedSubjectsIn(row: Row): SubjectOf {
  return (column) => storedSubject(column, row[column.databaseName]);
}

/** The id that will be read back once this value is written. A spelling that the database would change is refused. */
export function writtenSubject(column: Column, value: unknown): unknown {
  const source = column.referencedColumn ?? column;
  const label = `${column.entityMetadata.name}.${column.propertyPath}`;
  if (typeof value === 'function')
    throw refused(label, 'is a subject, so it cannot be set by SQL. Pass the id itself.');
  if (value == null) return value;
  const stored = transformTo(source, value);
  if (!isReadBackAsGiven(source, stored)) {
    throw new DataException(
      ErrorCode.InvalidSubjectId,
      `${label} is spelled in a way that its ${typeOf(source)} column would change, and so lose the key. Use the form that the database returns, or a text, integer or UUID column.`,
    );
  }
  return transformFrom(source, stored);
}
