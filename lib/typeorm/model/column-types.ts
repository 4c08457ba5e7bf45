import { DataException, ErrorCode } from '../../core';
import type { RecordField } from '../../core/spi';
import type { Column } from '../seam/internals';
import type { ProtectedColumn } from './protected-entity';

const TEXT =
  /^(string|n?varchar2?|character varying|varying character|national varchar|(tiny|medium|long|ci|n)?text|clob)$/;
const BYTES = /^(buffer|uint8array|bytea|varbinary|(tiny|medium|long)?blob)$/;
const JSON_TYPES = /^(jsonb?|simple-json)$/;
const INTEGER = /^(number|integer|(tiny|small|medium|big)?int[248]?|unsigned big int)$/;
const MYSQL_CAPACITY: Partial<Record<string, number>> = {
  string: 255,
  varchar: 255,
  nvarchar: 255,
  'national varchar': 255,
  varbinary: 255,
  tinytext: 255,
  tinyblob: 255,
  text: 65_535,
  blob: 65_535,
  buffer: 65_535,
  uint8array: 65_535,
  'simple-array': 65_535,
  'simple-json': 65_535,
  mediumtext: 16_777_215,
  mediumblob: 16_777_215,
};

/** A view's column has no type. */
export function typeOf({ type = String }: Column): string {
  return (typeof type === 'function' ? type.name : type).toLowerCase();
}

export const isTextColumn = (column: Column): boolean => TEXT.test(typeOf(column));
export const isBinaryColumn = (column: Column): boolean => BYTES.test(typeOf(column));
export const isJsonColumn = (column: Column): boolean => JSON_TYPES.test(typeOf(column));
export const isIntegerColumn = (column: Column): boolean => INTEGER.test(typeOf(column));

/** `undefined` if the column cannot hold ciphertext. */
export function shapeOf(column: Column): RecordField['shape'] | undefined {
  if (isJsonColumn(column)) return column.isArray ? undefined : 'json';
  if (typeOf(column) === 'simple-array') return 'array';
  if (!isTextColumn(column) && !isBinaryColumn(column)) return undefined;
  return column.isArray ? 'array' : isTextColumn(column) ? 'text' : 'bytes';
}

export function kindOfType(type: string): 'text' | 'bytes' | 'json' | undefined {
  if (JSON_TYPES.test(type)) return 'json';
  if (TEXT.test(type)) return 'text';
  return BYTES.test(type) ? 'bytes' : undefined;
}

/** Of a column that gives no length. */
export function capacityOfType(type: string, isMysql: boolean): number {
  return (isMysql ? MYSQL_CAPACITY[type] : undefined) ?? Infinity;
}

/** MySQL may cut a longer value without an error, which would lose it. */
export function capacityOf(column: Column, isMysql: boolean): number {
  return Number(column.length) || capacityOfType(typeOf(column), isMysql);
}

export function withinCapacity(
  target: Pick<ProtectedColumn, 'capacity' | 'shape' | 'label'>,
  raw: unknown,
): unknown {
  const { capacity, shape, label } = target;
  if (capacity === Infinity || raw === null) return raw;
  if (Array.isArray(raw)) return raw.map((member) => withinCapacity(target, member));
  const length = shape === 'json' ? Buffer.byteLength(raw as string) : (raw as string | Buffer).length;
  if (length <= capacity) return raw;
  throw new DataException(
    ErrorCode.TooLongForColumn,
    `${label} needs ${length} characters or bytes once encrypted, and its column holds ${capacity}. Widen the column in the entity, and run "nestjs-gdpr migration": TypeORM's own migration would drop its data.`,
  );
}
