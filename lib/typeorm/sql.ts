import type { DataSource, EntityMetadata, QueryRunner } from 'typeorm';
import type { Column, Row } from './seam/internals';

export const isMysql = ({ options }: DataSource): boolean => /mysql|mariadb/.test(options.type);
export const isPostgres = ({ options }: DataSource): boolean => /postgres|cockroach/.test(options.type);
export const isSqlite = ({ options }: DataSource): boolean => /sqlite|sqljs/.test(options.type);

/** Builds the few statements that must bypass the query builders: they touch no version, date or listener. */
export class TableSql {
  readonly parameters: Row = {};
  private count = 0;
  readonly dataSource: DataSource;

  constructor(readonly metadata: EntityMetadata) {
    this.dataSource = metadata.connection;
  }

  get table(): string {
    return this.metadata.tablePath
      .split('.')
      .map((part) => this.dataSource.driver.escape(part))
      .join('.');
  }

  /** The lock that an update takes anyway. SQLite has no row locks, and one writer. */
  lock(changesUniqueKey = false): string {
    if (this.dataSource.options.type === 'postgres' && !changesUniqueKey) return ' FOR NO KEY UPDATE';
    return isSqlite(this.dataSource) ? '' : ' FOR UPDATE';
  }

  name({ databaseName }: Column): string {
    return this.dataSource.driver.escape(databaseName);
  }

  bind(value: unknown): string {
    const name = `gdpr_value_${this.count++}`;
    this.parameters[name] = value;
    return `:${name}`;
  }

  /** A raw value, as it is assigned to this column. */
  stored(column: Column, value: unknown): string {
    return this.json(this.bind(value), column, true);
  }

  tuple(values: readonly unknown[]): string {
    return `(${values.map((value) => this.bind(value)).join(', ')})`;
  }

  /** Its rows are keyed by the columns' database names. */
  select(columns: readonly Column[], more: readonly string[] = []): string {
    return `SELECT ${this.selections(columns, more)} FROM ${this.table}`;
  }

  selections(columns: readonly Column[], more: readonly string[]): string {
    const list = [...new Set(columns)].map((column) => `${this.exactly(column)} AS ${this.name(column)}`);
    return [...list, ...more].join(', ');
  }

  /** True for a row that has these raw values. */
  matches(columns: readonly Column[], row: Row): string {
    const equals = (column: Column, value = row[column.databaseName]): string =>
      value == null
        ? `${this.name(column)} IS NULL`
        : `${this.json(this.name(column), column, false)} = ${this.bind(value)}`;
    return columns.map((column) => equals(column)).join(' AND ');
  }

  /** True for these rows, in a form for which the database uses an index on the columns. */
  among(columns: readonly Column[], rows: readonly Row[]): string {
    if (rows.length === 0) return '0=1';
    // MariaDB scans the table, and so locks it, for a list of tuples in an update.
    if (rows.length === 1 || (columns.length > 1 && isMysql(this.dataSource)))
      return `(${rows.map((row) => this.matches(columns, row)).join(' OR ')})`;
    const names = columns.map((column) => this.name(column)).join(', ');
    const tuples = rows.map((row) => columns.map(({ databaseName }) => row[databaseName]));
    if (columns.length > 1) return `(${names}) IN (${tuples.map((tuple) => this.tuple(tuple)).join(', ')})`;
    const values = tuples.map(([value]) => value);
    return isPostgres(this.dataSource) && !columns[0].isArray
      ? `${names} = ANY(${this.bind(values)})`
      : `${names} IN ${this.tuple(values)}`;
  }

  /** Text that differs whenever one of the columns does, whatever their types and collations. */
  fingerprint(columns: readonly Column[]): string {
    const names = columns.map((column) => this.name(column));
    if (isPostgres(this.dataSource)) return `CAST(ROW(${names.join(', ')}) AS TEXT)`;
    if (isMysql(this.dataSource))
      return `CONCAT_WS('-', ${names.map((name) => `COALESCE(HEX(CAST(${name} AS BINARY)), 'N')`).join(', ')})`;
    const spell = (name: string): string =>
      isSqlite(this.dataSource)
        ? `TYPEOF(${name}) || HEX(${name})`
        : `COALESCE(CAST(${name} AS VARCHAR(4000)), 'N')`;
    return `(${names.map(spell).join(" || '-' || ")})`;
  }

  /** True if two expressions are spelled the same, also under a collation that takes "Bob" for "bob". */
  spelledAlike(a: string, b: string, ignoresCase = false): string {
    const [left, right] = [a, b].map((expression) => {
      if (isMysql(this.dataSource)) return ignoresCase ? `LOWER(${expression})` : expression;
      return ignoresCase ? `LOWER(CAST(${expression} AS TEXT))` : `CAST(${expression} AS TEXT)`;
    });
    if (isMysql(this.dataSource)) return `CAST(${left} AS BINARY) = CAST(${right} AS BINARY)`;
    return `${left} = ${right} COLLATE ${isSqlite(this.dataSource) ? 'BINARY' : '"C"'}`;
  }

  update(expressions: ReadonlyMap<Column, string>, where: string): string {
    const assignments = [...expressions].map(
      ([column, expression]) => `${this.name(column)} = ${expression}`,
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
