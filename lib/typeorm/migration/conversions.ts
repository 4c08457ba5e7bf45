import type { TableColumn } from 'typeorm';
import { capacityOfType, kindOfType } from '../model/column-types';
import type { Pair } from './table-shape';

/** The drivers give values of these types as strings, and those are the strings that the database converts them to. */
const READ_AS_TEXT =
  /^(enum|uuid|inet|cidr|macaddr|date|time|time without time zone|bigint|numeric|decimal)$/;

/** In characters or bytes. `undefined` for a type that holds neither. */
export function capacityOf(column: TableColumn, isMysql: boolean): number | undefined {
  return kindOf(column) && (Number(column.length) || capacityOfType(column.type, isMysql));
}

/** Whether every value keeps its meaning, provided that it fits. */
export function isConvertible({ from, to }: Pair<TableColumn>): boolean {
  if (from.isArray !== to.isArray) return false;
  return kindOf(from) === kindOf(to) || (kindOf(to) === 'text' && READ_AS_TEXT.test(from.type));
}

export function narrows({ from, to }: Pair<TableColumn>, isMysql: boolean): boolean {
  return (capacityOf(to, isMysql) ?? Infinity) < (capacityOf(from, isMysql) ?? 0);
}

export function kindOf({ type }: TableColumn): ReturnType<typeof kindOfType> {
  if (/^(n?char|character)$/.test(type)) return 'text';
  return type === 'binary' ? 'bytes' : kindOfType(type);
}
