// A key is found by the spelling of its subject's id, so an id must come back from its column as it went in.

import { isIP, SocketAddress } from 'node:net';
import { isDate, isUint8Array } from 'node:util/types';
import type { Column } from '../seam/internals';
import { isMysql, isSqlite } from '../sql';
import { capacityOf, isBinaryColumn, isIntegerColumn, isTextColumn, typeOf } from './column-types';

export const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;
const INTEGER = /^(0|-?[1-9]\d*)$/;
const PADDED = /^(char|character|bpchar|nchar|national char)$/;
const MOMENT = /^(timestamp|datetime)/;
/** A single-precision float holds no larger integer exactly, as MySQL prints it. */
const LARGEST_FLOAT = 999_999;

type Rule = (id: string, column: Column) => boolean;

/** The one spelling that each of these types keeps. */
const RULES: readonly [type: RegExp, rule: Rule][] = [
  [/^(uuid|uniqueidentifier)$/, (id): boolean => UUID.test(id)],
  [/^(numeric|decimal|dec|fixed)$/, isCanonicalDecimal],
  [/^(real|float4?)$/, (id): boolean => INTEGER.test(id) && Math.abs(Number(id)) <= LARGEST_FLOAT],
  [/^(double|double precision|float8)$/, isSafeInteger],
  [/^date$/, (id): boolean => /^\d{4}-\d\d-\d\d$/.test(id)],
  [
    /^time( without time zone)?$/,
    (id, { precision }): boolean => !precision && /^\d\d:\d\d:[0-5]\d$/.test(id),
  ],
  [/^year$/, (id): boolean => /^[12]\d{3}$/.test(id)],
  [MOMENT, isExactMoment],
  [/^macaddr$/, (id): boolean => /^[\da-f]{2}(:[\da-f]{2}){5}$/.test(id)],
  [/^macaddr8$/, (id): boolean => /^[\da-f]{2}(:[\da-f]{2}){7}$/.test(id)],
  [/^(inet[46]?|cidr)$/, isCanonicalAddress],
  [/^enum$/, (id, column): boolean => column.enum?.map(String).includes(id) ?? true],
  [
    /^(bit|bit varying|varbit)$/,
    (id, { entityMetadata }): boolean => /^[01]+$/.test(id) && !isMysql(entityMetadata.connection),
  ],
  // As the C and the American locales print it. Others would not take this spelling.
  [/^money$/, (id): boolean => /^\$(0|[1-9]\d{0,2}(,\d{3})*)\.\d\d$/.test(id)],
  [/^ltree$/, (): boolean => true],
];

export const isPadded = (column: Column): boolean => PADDED.test(typeOf(column));

/** False if no row can hold this id, spelled this way. */
export function isStoredAsSpelled(column: Column, id: string): boolean {
  return ruleFor(column)?.(id, column) ?? true;
}

/** False if the column would change the value, or is of a type for which that is not known. */
export function isReadBackAsGiven(column: Column, value: unknown): boolean {
  const { connection } = column.entityMetadata;
  if (isBinaryColumn(column))
    return isUint8Array(value) || (typeof value === 'string' && isSqlite(connection));
  if (typeOf(column) === 'binary')
    return isUint8Array(value) && value.length === (Number(column.length) || 1);
  if (isDate(value)) {
    const isMoment = MOMENT.test(connection.driver.normalizeType(column));
    return isMoment && !Number.isNaN(value.getTime()) && isExactMoment(value.toISOString(), column);
  }
  // What is no usable id at all is reported when its key is needed.
  if (typeof value !== 'string' && typeof value !== 'bigint' && !Number.isSafeInteger(value)) return true;
  return ruleFor(column)?.(String(value), column) ?? false;
}

/** Under MySQL's collations, and in citext, "Bob" equals "bob". Those have different keys. */
export function hasOneSpelling(column: Column): boolean {
  const isText = isTextColumn(column) || isPadded(column);
  const ignoresCase =
    isMysql(column.entityMetadata.connection) || typeOf(column) === 'citext' || Boolean(column.collation);
  return !isText || !ignoresCase;
}

function ruleFor(column: Column): Rule | undefined {
  const { connection } = column.entityMetadata;
  // SQLite's drivers give every integer as a number.
  if (isIntegerColumn(column))
    return isSqlite(connection) ? isSafeInteger : (id): boolean => INTEGER.test(id);
  const type = connection.driver.normalizeType(column);
  const rule = RULES.find(([types]) => types.test(type))?.[1];
  return rule ?? (/char|text|string|clob/.test(type) ? fitsAsText : undefined);
}

function fitsAsText(id: string, column: Column): boolean {
  if (id.endsWith(' ') && isPadded(column)) return false;
  const capacity = capacityOf(column, isMysql(column.entityMetadata.connection));
  return !id.includes('\0') && (id.length <= capacity || [...id].length <= capacity);
}

function isSafeInteger(id: string): boolean {
  return INTEGER.test(id) && Number.isSafeInteger(Number(id));
}

function isCanonicalDecimal(
  id: string,
  { precision, scale, entityMetadata: { connection } }: Column,
): boolean {
  if (isSqlite(connection)) return isSafeInteger(id);
  const parts = /^(?!-0(\.0*)?$)-?(?:0|[1-9]\d*)(?:\.(\d+))?$/.exec(id);
  const hasFreeScale = precision == null && !isMysql(connection);
  return parts !== null && (hasFreeScale || (parts.at(2)?.length ?? 0) === (scale ?? 0));
}

/** It is read back as a `Date`, so the column must keep its milliseconds. */
function isExactMoment(id: string, { precision, entityMetadata: { connection } }: Column): boolean {
  const time = Date.parse(id);
  if (Number.isNaN(time) || new Date(time).toISOString() !== id) return false;
  const digits = precision ?? (isMysql(connection) ? 0 : 3);
  return isSqlite(connection) || time % 10 ** Math.max(0, 3 - digits) === 0;
}

function isCanonicalAddress(id: string, column: Column): boolean {
  const [, address, mask] = /^([^/]*)(?:\/(0|[1-9]\d*))?$/.exec(id) ?? [id, '', undefined];
  const version = isIP(address);
  if (version === 0 || (version === 4 && typeOf(column) === 'inet6')) return false;
  if (version === 6 && new SocketAddress({ address, family: 'ipv6' }).address !== address) return false;
  return typeOf(column) === 'cidr' ? mask !== undefined : mask !== (version === 4 ? '32' : '128');
}
