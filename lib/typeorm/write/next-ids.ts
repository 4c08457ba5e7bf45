import type { EntityMetadata, InsertResult, QueryRunner } from 'typeorm';
import { refused } from '../errors';
import type { Column, Row } from '../seam/internals';
import { isSqlite, TableSql } from '../sql';

/** Auto-increment ids that are known before the insert, so that the rows can go in with their ciphertext. */
export interface NextIds {
  /** One for each row. A row that came with an id keeps it. */
  readonly ids: readonly unknown[];
  /** To be called once the insert has ended, in either way. */
  release(): void;
}

/** Whether the database would do nothing for this column but take the next number. */
const predictable = new WeakMap<Column, boolean>();
/** SQLite cannot set ids aside, so the last one that this process has promised is kept here while it is in use. */
const promised = new WeakMap<object, Map<string, { last: number; users: number }>>();

/** `given` has each row's own id, or `undefined`. The result is `undefined` if only the insert can tell. */
export async function nextIdsOf(
  metadata: EntityMetadata,
  column: Column,
  given: readonly unknown[],
  runner: QueryRunner,
): Promise<NextIds | undefined> {
  const { connection } = metadata;
  const isCounter = /^(increment|identity)$/.test(column.generationStrategy ?? '') && !column.transformer;
  if (!isCounter || !(isSqlite(connection) || connection.options.type === 'postgres')) return undefined;
  if (!predictable.has(column)) predictable.set(column, await isPredictable(metadata, column, runner));
  if (!predictable.get(column)) return undefined;
  return (isSqlite(connection) ? afterLastId : fromSequence)(new TableSql(metadata), column, given, runner);
}

/** Whether an insert failed because another writer of the SQLite file has taken an id meanwhile. */
export function isTakenId(error: unknown, { tableName }: EntityMetadata, { databaseName }: Column): boolean {
  return String((error as Error).message).endsWith(`UNIQUE constraint failed: ${tableName}.${databaseName}`);
}

/** A trigger that was added while the application ran may have renumbered the rows, which would lose their keys. */
export function requireIdsKept(column: Column, ids: readonly unknown[], { raw }: InsertResult): void {
  const returned = Array.isArray(raw)
    ? (raw as Row[]).map((row) => row[column.databaseName] as number | undefined)
    : [];
  if (
    returned.length !== ids.length ||
    returned.every((id, at) => id === undefined || `${id}` === String(ids[at]))
  )
    return;
  predictable.delete(column);
  throw refused(
    `${column.entityMetadata.name}.${column.propertyPath}`,
    'was changed by a new trigger, so the inserted rows cannot be read. Roll back or delete them, and try again.',
  );
}

async function isPredictable(
  metadata: EntityMetadata,
  column: Column,
  runner: QueryRunner,
): Promise<boolean> {
  const sql = new TableSql(metadata);
  if (isSqlite(metadata.connection)) {
    const { rows } = await sql.run(runner, `SELECT 1 FROM sqlite_master WHERE name = 'sqlite_sequence'`);
    return rows.length > 0 && metadata.tablePath === metadata.tableName;
  }
  // A trigger before each inserted row, which has the bits of 7 in its type, may choose another id.
  const { rows } = await sql.run(
    runner,
    `SELECT 1 FROM pg_attribute LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum ` +
      `WHERE attrelid = to_regclass(${sql.bind(sql.table)}) AND attname = ${sql.bind(column.databaseName)} ` +
      `AND (attidentity = 'd' OR pg_get_expr(adbin, adrelid) = format('nextval(%L::regclass)', ` +
      `CAST(pg_get_serial_sequence(CAST(CAST(attrelid AS regclass) AS text), attname) AS regclass))) ` +
      `AND NOT EXISTS (SELECT 1 FROM pg_trigger WHERE tgrelid = attrelid AND tgtype & 7 = 7)`,
  );
  return rows.length > 0;
}

async function fromSequence(
  sql: TableSql,
  column: Column,
  given: readonly unknown[],
  runner: QueryRunner,
): Promise<NextIds | undefined> {
  const count = given.filter((id) => id === undefined).length;
  const names = `${sql.bind(sql.table)}, ${sql.bind(column.databaseName)}`;
  // A role may be allowed to insert rows, but not to draw ids or name them. An error would end its transaction.
  const { rows } = await sql.run(
    runner,
    `SELECT nextval(counter) ` +
      `FROM CAST(pg_get_serial_sequence(${names}) AS regclass) AS counter, generate_series(1, ${count}) ` +
      `WHERE has_sequence_privilege(counter, 'USAGE, UPDATE') AND has_column_privilege(${names}, 'INSERT')`,
  );
  if (rows.length !== count) return undefined;
  let next = 0;
  return { ids: given.map((id) => id ?? rows[next++].nextval), release: () => undefined };
}

async function afterLastId(
  sql: TableSql,
  column: Column,
  given: readonly unknown[],
  runner: QueryRunner,
): Promise<NextIds> {
  const { connection, tableName } = sql.metadata;
  const tables = promised.get(connection) ?? new Map<string, { last: number; users: number }>();
  const table = tables.get(tableName) ?? { last: 0, users: 0 };
  promised.set(connection, tables.set(tableName, table));
  const { rows } = await sql.run(
    runner,
    `SELECT MAX(${sql.name(column)}) AS present, ` +
      `(SELECT seq FROM sqlite_sequence WHERE name = ${sql.bind(tableName)}) AS used FROM ${sql.table}`,
  );
  table.last = Math.max(table.users++ > 0 ? table.last : 0, Number(rows[0].present), Number(rows[0].used));
  const ids = given.map((id) => {
    table.last = id === undefined ? table.last + 1 : Math.max(table.last, Number(id));
    return id ?? table.last;
  });
  return { ids, release: () => void table.users-- };
}
