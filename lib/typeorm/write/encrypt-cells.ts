import { isUint8Array } from 'node:util/types';
import { DataException, ErrorCode } from '../../core';
import type { Cell, RecordCodec } from '../../core/spi';
import { asBuffer, typeNameOf } from '../../support/values';
import { refused } from '../errors';
import { isBinaryColumn } from '../model/column-types';
import type { ProtectedColumn } from '../model/protected-entity';
import { idsOf, type SubjectOf } from '../model/subject-values';
import { transformTo } from '../seam/boxed-values';
import type { Column, Row } from '../seam/internals';
import { refuseWithheld } from '../seam/replaced-columns';
import { clearValueOf } from '../seam/virtual-columns';

/** What to give the driver for a row's protected columns and their indexes. */
export type RawValues = Map<Column, unknown>;

/**
 * The cells that a value set writes. The caller's objects are not among what they hold. `idOf` gives the row's
 * subjects, and the dates at which its retention periods start.
 */
export function cellsOf(
  codec: RecordCodec,
  columns: readonly ProtectedColumn[],
  valueSet: Row,
  idOf: SubjectOf,
  isForInsert: boolean,
): Cell<ProtectedColumn>[] {
  const cells: Cell<ProtectedColumn>[] = [];
  let idsFor: ProtectedColumn['subjects'] | undefined;
  let subjectIds: unknown[] = [];
  for (const target of columns) {
    if (isForInsert) refuseWithheld(target, valueSet);
    const given: unknown = target.column.getEntityValue(valueSet);
    if (typeof given === 'function')
      throw refused(target.label, 'is encrypted, so it cannot be set by SQL. Pass the value itself.');
    // On insert a transformer is also asked about a missing value, and may supply one.
    const value = given === undefined && !isForInsert ? undefined : transformTo(target.column, given);
    if (value === undefined) continue;
    if (idsFor !== target.subjects) subjectIds = idsOf(target, idOf);
    idsFor = target.subjects;
    const carried = target.isSerialized ? clearValueOf(value) : { clear: ownCopyOf(codec, target, value) };
    cells.push({
      field: target,
      subjectIds,
      value: carried ? carried.clear : value,
      isStored: !carried,
      standsForNull: given == null && value !== null,
      dates: target.dates?.map(({ column }) => idOf(column)),
    });
  }
  return cells;
}

/** Whether the cell is written as NULL, for which it needs no subject. */
export function isNull({ value, isStored }: Cell): boolean {
  return value === null || (isStored === true && (value as { length?: number }).length === 0);
}

/** What the cell's blind index will hold, which can be known before its key. */
export function blindTokenOf(
  codec: RecordCodec,
  { field: { index }, value }: Cell<ProtectedColumn>,
): unknown {
  return index && value != null ? codec.tokens.toWrite(index.scheme, value as string | Uint8Array) : null;
}

/** Encrypts the cells of many rows with one look-up of keys. */
export async function rawValuesOf(
  codec: RecordCodec,
  rows: readonly (readonly Cell<ProtectedColumn>[])[],
  areNewSubjects = false,
): Promise<RawValues[]> {
  return (await codec.encrypt(rows, areNewSubjects)).map((cells, row) => {
    const raw: RawValues = new Map();
    cells.forEach(({ stored, tokens }, at) => {
      const { column, indexes } = rows[row][at].field;
      raw.set(column, stored);
      indexes.forEach((index, position) => raw.set(index.column, tokens[position]));
    });
    return raw;
  });
}

function ownCopyOf(codec: RecordCodec, target: ProtectedColumn, value: unknown): unknown {
  if (value === null) return null;
  if (target.shape === 'json') {
    const json = codec.asJson(target, value);
    if (json !== undefined) return json;
    throw refused(
      target.label,
      'holds personal data that could not be found again in its JSON, which keeps no classes, maps or sets. Lead to ' +
        'each nested object with @DeepPersonalData and @Type, with a discriminator for subclasses.',
    );
  }
  if (target.shape === 'text' && typeof value === 'string') return value;
  const isBinary = isBinaryColumn(target.column);
  const scalar = (item: unknown): unknown => {
    if (typeof item === 'string') return isBinary ? Buffer.from(item) : item;
    // The database would turn a number into text too.
    if (!isBinary && (Number.isFinite(item) || typeof item === 'bigint')) return (item as number).toString();
    if (item == null || (isBinary && isUint8Array(item))) return item && asBuffer(item);
    throw unfit(target, item);
  };
  if (target.shape !== 'array') return scalar(value);
  const members = (item: unknown): unknown =>
    Array.isArray(item) && target.column.isArray ? item.map(members) : scalar(item);
  if (!Array.isArray(value)) throw unfit(target, value);
  return value.map(members);
}

function unfit({ label, shape }: ProtectedColumn, value: unknown): DataException {
  return new DataException(
    ErrorCode.UnsupportedValue,
    `${label} holds a ${typeNameOf(value)}, which its ${shape} column cannot keep encrypted. Convert it, or use @SerializedPersonalData.`,
  );
}
