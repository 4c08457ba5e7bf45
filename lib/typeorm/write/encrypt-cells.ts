import { isUint8Array } from 'node:util/types';
import { DataException, ErrorCode } from '../../core';
import type { PersonalValue } from '../../core/codec/personal-value';
import { Walk } from '../../core/objects/walk/walk';
import { TEMP } from '../../core/schema/schema';
import type { Subject } from '../../core/schema/subjects';
import { Pacer } from '../../support/pacer';
import { asBuffer, typeNameOf } from '../../support/values';
import { refused } from '../errors';
import { Cell } from '../model/cell';
import { isBinaryColumn } from '../model/column-types';
import type { ProtectedColumn } from '../model/protected-entity';
import { subjectChain, type SubjectOf } from '../model/subject-values';
import type { Protection } from '../protection';
import { transformTo } from '../seam/boxed-values';
import type { Column, Row } from '../seam/internals';
import { clearValueOf } from '../seam/virtual-columns';
import { asStoredJson } from './json-checks';

/** What to give the driver for a row's protected columns and their blind indexes. */
export type RawValues = Map<Column, unknown>;

/** The cells that a value set writes. The caller's objects are not among what they hold. */
export function cellsOf(
  protection: Protection,
  columns: readonly ProtectedColumn[],
  valueSet: Row,
  idOf: SubjectOf,
  isForInsert: boolean,
): Cell[] {
  const cells: Cell[] = [];
  let chainFor: ProtectedColumn['subjects'] | undefined;
  let subjects: Subject | undefined;
  for (const target of columns) {
    const given: unknown = target.column.getEntityValue(valueSet);
    if (typeof given === 'function')
      throw refused(target.label, 'is encrypted, so it cannot be set by SQL. Pass the value itself.');
    // On insert a transformer is also asked about a missing value, and may supply one.
    const value = given === undefined && !isForInsert ? undefined : transformTo(target.column, given);
    if (value === undefined) continue;
    if (chainFor !== target.subjects) subjects = subjectChain((chainFor = target.subjects), idOf);
    if (!target.isSerialized)
      cells.push(Cell.ofClear(target, subjects, ownCopyOf(protection, target, value)));
    else {
      const carried = clearValueOf(value);
      cells.push(
        carried ? Cell.ofClear(target, subjects, carried.clear) : Cell.ofStored(target, subjects, value),
      );
    }
  }
  return cells;
}

/** Encrypts the cells of many rows with one look-up of keys. */
export async function encryptCells(
  { encrypter, hasher }: Protection,
  rows: readonly (readonly Cell[])[],
): Promise<RawValues[]> {
  const { codec } = encrypter;
  const { settings } = codec;
  const walk = new Walk(TEMP, { purpose: 'encrypt', groups: settings.groups });
  const indexed = new Map<Cell, PersonalValue>();
  const pacer = new Pacer();
  for (const cells of rows) {
    for (const cell of cells) {
      const at = walk.values.length;
      cell.addTo(walk);
      if (cell.target.index && walk.values.length > at) indexed.set(cell, walk.values[at]);
    }
    if (pacer.isDue(cells.length)) await pacer.pause();
  }
  await walk.convertWith(codec);

  // A value that arrived already encrypted is indexed by what it says.
  const reading = new Walk(TEMP, { purpose: 'decrypt', groups: settings.groups });
  const opened = new Map<Cell, Cell>();
  for (const [cell, { value, original }] of indexed) {
    if (value === original) opened.set(cell, Cell.ofStored(cell.target, cell.subjects, value));
  }
  for (const cell of opened.values()) cell.addTo(reading);
  await reading.convertWith(codec);

  return rows.map((cells) => {
    const raw: RawValues = new Map();
    for (const cell of cells) {
      const { target } = cell;
      raw.set(target.column, withinCapacity(target, cell.raw));
      if (!target.index) continue;
      const value = indexed.get(cell);
      raw.set(
        target.index.column,
        hasher.valueFor(target, opened.get(cell)?.clear ?? value?.original, value?.isErased ?? false),
      );
    }
    return raw;
  });
}

function ownCopyOf(protection: Protection, target: ProtectedColumn, value: unknown): unknown {
  if (value === null) return null;
  if (target.shape === 'json') return asStoredJson(target, value, protection.encrypter.codec.settings.groups);
  if (target.shape === 'text' && typeof value === 'string') return value;
  const isBinary = isBinaryColumn(target.column);
  const scalar = (item: unknown): unknown => {
    if (typeof item === 'string') return isBinary ? Buffer.from(item) : item;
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

function withinCapacity(target: ProtectedColumn, raw: unknown): unknown {
  const { capacity, shape, label } = target;
  if (capacity === Infinity || raw === null) return raw;
  if (Array.isArray(raw)) return raw.map((member) => withinCapacity(target, member));
  const length = shape === 'json' ? Buffer.byteLength(raw as string) : (raw as string | Buffer).length;
  if (length <= capacity) return raw;
  throw new DataException(
    ErrorCode.TooLongForColumn,
    `${label} needs ${length} characters or bytes once encrypted, and its column holds ${capacity}. Widen the column.`,
  );
}
