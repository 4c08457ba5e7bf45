import type { DataSource, TableColumn } from 'typeorm';
import type { IndexShape } from './table-shape';

/** How long a statement waits for a lock, during which it holds up every other query on its table. */
export const LOCK_WAIT_SECONDS = 5;

/** A line of a migration's method, as a string of JavaScript. `queryRunner` is in scope. */
export type Line = string;

/** A string as JavaScript. Whatever a name or a comment holds, it stays text. */
export function literal(text: string): string {
  if (!text.includes('`')) return `\`${text.replace(/\\|\$\{/g, '\\$&').replaceAll('\r', '\\r')}\``;
  return JSON.stringify(text);
}

export function query(sql: string): Line {
  return `await queryRunner.query(${literal(sql)});`;
}

export function indented(lines: readonly Line[]): Line[] {
  return lines.map((line) => `  ${line}`);
}

export function tryFinally(work: readonly Line[], cleanUp: readonly Line[]): Line[] {
  return ['try {', ...indented(work), '} finally {', ...indented(cleanUp), '}'];
}

export function hasRows(sql: string): string {
  return `(await queryRunner.query(${literal(sql)})).length > 0`;
}

export function quoted(text: string): string {
  return `'${text.replaceAll("'", "''")}'`;
}

export function listOf({ driver }: DataSource, names: readonly string[]): string {
  return names.map((name) => driver.escape(name)).join(', ');
}

/** The end of a `CREATE INDEX` statement on PostgreSQL and SQLite. */
export function indexBody(dataSource: DataSource, { columns, where }: IndexShape): string {
  return `(${listOf(dataSource, columns)})${where ? ` WHERE ${where}` : ''}`;
}

/** What follows a column's type. */
export function constraintsOf(column: TableColumn): string {
  return (
    (column.isNullable ? '' : ' NOT NULL') + (column.default == null ? '' : ` DEFAULT ${column.default}`)
  );
}
