import type { DataSource, TableColumn } from 'typeorm';
import { TableSql } from '../sql';
import { hasRows, indented, type Line, LOCK_WAIT_SECONDS, query, quoted, tryFinally } from './steps';
import type { IndexShape, TableChange } from './table-shape';

/**
 * One statement for each table, which takes effect whole or not at all. The server picks the way that blocks least.
 * It commits by itself, so a table that an earlier attempt has done is passed over.
 */
export function mysqlSteps(changes: readonly TableChange[]): Line[] {
  const alterations = changes.flatMap((change) => {
    const alteration = query(
      `ALTER TABLE ${new TableSql(change.metadata).table} ${actionsOf(change).join(', ')}`,
    );
    const isPending = pendingTestOf(change);
    return isPending ? [`if (${isPending}) {`, ...indented([alteration]), '}'] : alteration;
  });
  return [
    query(`SET SESSION lock_wait_timeout = ${LOCK_WAIT_SECONDS}`),
    ...tryFinally(alterations, [query('SET SESSION lock_wait_timeout = DEFAULT')]),
  ];
}

function actionsOf({
  metadata: { connection: dataSource },
  columns,
  indexes,
  checks,
}: TableChange): string[] {
  const name = (item: { name: string }): string => dataSource.driver.escape(item.name);
  return [
    ...checks.removed.map((check) => `DROP CONSTRAINT ${name(check)}`),
    ...indexes.removed.map((index) => `DROP INDEX ${name(index)}`),
    ...columns.removed.map((column) => `DROP COLUMN ${name(column)}`),
    ...columns.changed.map(({ to }) => `MODIFY ${name(to)} ${definitionOf(dataSource, to)}`),
    ...columns.added.map((column) => `ADD ${name(column)} ${definitionOf(dataSource, column)}`),
    ...indexes.added.map((index) => `ADD ${kindOf(index)} ${name(index)} (${partsOf(dataSource, index)})`),
    ...checks.added.map((check) => `ADD CONSTRAINT ${name(check)} CHECK (${check.expression})`),
  ];
}

function definitionOf({ driver }: DataSource, column: TableColumn): string {
  // MySQL takes the default of a wide column only as an expression.
  const isWide = /text|blob|json/.test(column.type);
  return [
    driver.createFullType(column),
    column.charset && `CHARACTER SET ${column.charset}`,
    column.collation && `COLLATE ${column.collation}`,
    column.isNullable ? 'NULL' : 'NOT NULL',
    column.default != null && `DEFAULT ${isWide ? `(${column.default})` : column.default}`,
    column.comment && `COMMENT ${text(column.comment)}`,
  ]
    .filter(Boolean)
    .join(' ');
}

function kindOf({ isUnique, method }: IndexShape): string {
  if (method === 'FULLTEXT') return 'FULLTEXT INDEX';
  return isUnique ? 'UNIQUE INDEX' : 'INDEX';
}

function partsOf({ driver }: DataSource, { columns, prefixes = {} }: IndexShape): string {
  return columns
    .map((name) => driver.escape(name) + (prefixes[name] ? `(${prefixes[name]})` : ''))
    .join(', ');
}

/** Looks for a name that the change adds or removes. A change that has none can simply be made again. */
function pendingTestOf({ metadata, columns, indexes, checks }: TableChange): string | undefined {
  const database = metadata.tablePath.includes('.') ? text(metadata.database ?? '') : 'DATABASE()';
  const exists = (view: string, field: string, name: string): string =>
    hasRows(
      `SELECT 1 FROM information_schema.${view} WHERE TABLE_SCHEMA = ${database} ` +
        `AND TABLE_NAME = ${text(metadata.tableName)} AND ${field} = ${text(name)}`,
    );
  const kinds = [
    ['COLUMNS', 'COLUMN_NAME', columns],
    ['STATISTICS', 'INDEX_NAME', indexes],
    ['TABLE_CONSTRAINTS', 'CONSTRAINT_NAME', checks],
  ] as const;
  for (const [view, field, difference] of kinds) {
    const [added, removed] = [difference.added, difference.removed].map((items) =>
      items.map(({ name }) => name),
    );
    const coming = added.find((name) => !removed.includes(name));
    if (coming !== undefined) return `!(${exists(view, field, coming)})`;
    const going = removed.find((name) => !added.includes(name));
    if (going !== undefined) return exists(view, field, going);
  }
  return undefined;
}

function text(value: string): string {
  return quoted(value.replaceAll('\\', '\\\\'));
}
