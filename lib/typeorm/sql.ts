import type { DataSource, EntityMetadata, QueryRunner } from 'typeorm';
import type { Column, Row } from './seam/internals';

export const isMysql = ({ options }: DataSource): boolean => /mysql|mariadb/.test(options.type);
export const isSqlite = ({ options }: DataSource): boolean => /sqlite|sqljs/.test(options.type);

/** Builds the few statements that must bypass the query builders: they touch no version, date or listener. */
export class TableSql {
  readonly parameters: Row = {};
  private count = 0;
  private readonly dataSource: DataSource;

  constructor(private readonly metadata: EntityMetadata) {
    this.dataSource = metadata.connection;
  }

  get table(): string {
    return this.metadata.tablePath
      .split('.')
      .map((part) => this.dataSource.driver.escape(part))
      .join('.');
  }

  /** The lock that an update takes anyway. SQLite has no row locks, and one writer. */
  get lock(): string {
    if (this.dataSource.options.type === 'postgres') return ' FOR NO KEY UPDATE';
    return isSqlite(this.dataSource) ? '' : ' FOR UPDATE';
  }

  name({ databaseName }: Column): string {
    return this.dataSource.driver.escape(databaseName);
  }

  bind(value: unknown): string {
    const name = `gdpr_${this.count++}`;
    this.parameters[name] = value;
    return `:${name}`;
  }

  tuple(values: readonly unknown[]): string {
    return `(${values.map((value) => this.bind(value)).join(', ')})`;
  }

  /** Its rows are keyed by the columns' database names. */
  select(columns: readonly Column[]): string {
    const list = [...new Set(columns)].map((column) => `${this.exactly(column)} AS ${this.name(column)}`);
    return `SELECT ${list.join(', ')} FROM ${this.table}`;
  }

  /** True for a row that has these raw values. */
  matches(columns: readonly Column[], row: Row): string {
    const equals = (column: Column, value = row[column.databaseName]): string =>
      value == null
        ? `${this.name(column)} IS NULL`
        : `${this.json(this.name(column), column, false)} = ${this.bind(value)}`;
    return columns.map((column) => equals(column)).join(' AND ');
  }

  update(values: ReadonlyMap<Column, unknown>, where: string): string {
    const assignments = [...values].map(
      ([column, value]) => `${this.name(column)} = ${this.json(this.bind(value), column, true)}`,
    );
    // MySQL would otherwise refresh these by itself.
    const stamps = this.metadata.columns.filter(
      ({ isUpdateDate, onUpdate }) => isMysql(this.dataSource) && (isUpdateDate || onUpdate),
    );
    return `UPDATE ${this.table} SET ${[...assignments, ...stamps.map((column) => `${this.name(column)} = ${this.name(column)}`)].join(', ')} WHERE ${where}`;
  }

  async run(runner: QueryRunner, sql: string): Promise<{ rows: Row[]; affected: number }> {
    const { driver } = this.dataSource;
    // TypeORM 0.3 takes a third argument.
    const escape = driver.escapeQueryWithParameters.bind(driver) as (
      ...args: unknown[]
    ) => [string, unknown[]];
    const { records, affected = 0 } = await runner.query(...escape(sql, this.parameters, {}), true);
    return { rows: (records as Row[] | undefined) ?? [], affected };
  }

  /** A `Date` drops microseconds, and such a key would not find its row again. */
  private exactly(column: Column): string {
    const name = this.name(column);
    const isTimeKey =
      column.isPrimary && /^(timestamp|datetime)/.test(this.dataSource.driver.normalizeType(column));
    if (!isTimeKey || isSqlite(this.dataSource)) return this.json(name, column, false);
    return `CAST(${name} AS ${isMysql(this.dataSource) ? 'CHAR' : 'TEXT'})`;
  }

  /** SQLite's binary JSON needs converting in each direction. */
  private json(expression: string, column: Column, isForStoring: boolean): string {
    const { driver } = this.dataSource as {
      driver: { wrapWithJsonFunction?: (sql: string, column: Column, isForStoring: boolean) => string };
    };
    return driver.wrapWithJsonFunction?.(expression, column, isForStoring) ?? expression;
  }
}
