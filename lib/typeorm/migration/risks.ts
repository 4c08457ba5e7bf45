import type { TableColumn } from 'typeorm';
import { CIPHERTEXT_PREFIXES } from '../../core/spi';
import { unfitColumn } from '../errors';
import type { ProtectedColumn } from '../model/protected-entity';
import { isMysql, isSqlite, TableSql } from '../sql';
import { capacityOf, isConvertible, kindOf, narrows } from './conversions';
import { hasRows, type Line, literal } from './steps';
import { changesType, type IndexShape, type Pair, type TableChange } from './table-shape';

/** A ciphertext of n bytes takes about this many characters, and 4n/3. */
const OVERHEAD = 60;

/** Throws if the change could lose a value, or would stop the release that is running. */
export function requireSafety({ metadata, columns }: TableChange, fields: readonly ProtectedColumn[]): void {
  const { connection: dataSource } = metadata;
  for (const { name, label } of fields) {
    if (columns.added.some((column) => column.name === name && !column.isNullable && column.default == null))
      throw unfitColumn(
        label,
        'needs a new column, which the rows and the release that are there cannot fill. Make it nullable.',
      );
    const pair = columns.changed.find(({ to }) => to.name === name);
    if (!pair || !changesType(pair)) continue;
    const [from, to] = [pair.from, pair.to].map((column) => dataSource.driver.createFullType(column));
    if (!isConvertible(pair))
      throw unfitColumn(
        label,
        `would go from ${from} to ${to}, which changes how its values read. Give it a new column, and copy the values in code.`,
      );
    if (narrows(pair, isMysql(dataSource)))
      throw unfitColumn(
        label,
        `would shrink from ${from} to ${to}, which could cut values short. Declare a type that is at least as wide.`,
      );
  }
}

/** What a person should know before running the change. */
export function warningsOf(change: TableChange, fields: readonly ProtectedColumn[]): string[] {
  const { metadata, columns, indexes } = change;
  const warnings = fields.flatMap((field) => {
    const pair = columns.changed.find(({ to }) => to.name === field.name);
    const wasUnique = isUniqueOn(indexes.removed, field.name) && !isUniqueOn(change.to.indexes, field.name);
    return [
      ...(pair ? columnWarnings(pair, isMysql(metadata.connection)) : []),
      ...(wasUnique ? uniqueWarnings(change, field) : []),
    ].map((warning) => `${field.label} ${warning}`);
  });
  if (blocksWrites(change)) {
    const hint = isMysql(metadata.connection)
      ? ' A varchar of 64 characters or more can grow to a longer varchar without that.'
      : '';
    warnings.push(
      `The database copies ${metadata.tableName} to change a column's type, and writes wait meanwhile.${hint}`,
    );
  }
  return warnings;
}

/** The lines that stop `down` before it loses a value. `change` is the way back. */
export function guardsOf({ metadata, columns }: TableChange, fields: readonly ProtectedColumn[]): Line[] {
  const sql = new TableSql(metadata);
  const { connection: dataSource } = metadata;
  return fields.flatMap(({ name, column, label, shape, indexes }) => {
    const value = sql.name(column);
    const isRemoved = (wanted: string): boolean => columns.removed.some((removed) => removed.name === wanted);
    const pair = columns.changed.find((changed) => changed.to.name === name && changesType(changed));
    const capacity = pair && shape !== 'array' ? capacityOf(pair.to, isMysql(dataSource)) : undefined;
    const length = isMysql(dataSource) && pair?.to.length ? 'CHAR_LENGTH' : 'LENGTH';
    const isAffected = pair || indexes.some((index) => isRemoved(index.name));
    const losses = [
      isRemoved(name) && `${value} IS NOT NULL`,
      isAffected && shape === 'text' && `${value} LIKE '${CIPHERTEXT_PREFIXES.text}%'`,
      Number.isFinite(capacity) && `${length}(${value}) > ${capacity}`,
    ].filter(Boolean);
    if (losses.length === 0) return [];
    const message = `${label} holds values that its old column cannot. The earlier release runs without reverting this.`;
    return [
      `if (${hasRows(`SELECT 1 FROM ${sql.table} WHERE ${losses.join(' OR ')} LIMIT 1`)})`,
      `  throw new Error(${literal(message)});`,
    ];
  });
}

/** Text does not always find its way back into another type. */
export function isReversible({ columns }: TableChange): boolean {
  return columns.changed.every(({ from, to }) => kindOf(from) === kindOf(to));
}

function columnWarnings({ from, to }: Pair<TableColumn>, onMysql: boolean): string[] {
  const [before = 0, after = Infinity] = [from, to].map((column) => capacityOf(column, onMysql));
  const room = Math.floor(((after - OVERHEAD) * 3) / 4);
  return [
    kindOf(to) === 'text' &&
      room < before &&
      `has room for values of about ${room} bytes once they are encrypted. Longer ones will be refused.`,
    from.default != null &&
      to.default == null &&
      'loses its default in the database. Every running release must set it in code.',
    from.type === 'citext' &&
      to.type !== 'citext' &&
      'stops ignoring case for a release without the library. Keep citext until that is gone.',
  ].filter((warning) => warning !== false);
}

function uniqueWarnings({ columns, to }: TableChange, { index }: ProtectedColumn): string[] {
  if (!index || !isUniqueOn(to.indexes, index.name))
    return ['is no longer unique, because the entity does not say that it is.'];
  if (!columns.added.some(({ name }) => name === index.name)) return [];
  return [
    "is not unique until the backfill has run. If the application runs meanwhile, set rollout: 'prepare' and write the migration again.",
  ];
}

function isUniqueOn(indexes: readonly IndexShape[], column: string): boolean {
  return indexes.some(({ isUnique, columns }) => isUnique && columns.includes(column));
}

function blocksWrites({ metadata: { connection: dataSource }, columns }: TableChange): boolean {
  if (isSqlite(dataSource)) return false;
  const growsInPlace = ({ from, to }: Pair<TableColumn>): boolean =>
    isMysql(dataSource)
      ? from.type === 'varchar' && to.type === 'varchar' && Number(from.length) >= 64
      : !from.isArray && [from, to].every(({ type }) => /^(character varying|text|citext)$/.test(type));
  return columns.changed.filter(changesType).some((pair) => !growsInPlace(pair));
}
