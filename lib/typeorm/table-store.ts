import { isDeepStrictEqual } from 'node:util';
import type { DataSource, EntityMetadata } from 'typeorm';
import type { RecordField, RecordStore } from '../core/spi';
import { isBinaryColumn, isIntegerColumn } from './model/column-types';
import { type ProtectedColumn, subjectColumnsOf } from './model/protected-entity';
import { isStoredAsSpelled } from './model/subject-spelling';
import { clearField } from './model/subject-values';
import type { Column, Row } from './seam/internals';
import { isSqlite, TableSql } from './sql';
import { locationOf } from './table-location';
import { inTransaction, withRunner } from './transactions';

type Page = Parameters<RecordStore['scan']>[0];

const DUPLICATE = /^(23505|ER_DUP_ENTRY|SQLITE_CONSTRAINT(_UNIQUE)?)$/;

/** One table, as the backfill, the check, the export and the clearing of indexes see it. */
export class TableStore implements RecordStore {
  readonly name: string;
  readonly source: string;
  readonly key: RecordStore['key'];

  constructor(
    private readonly dataSource: DataSource,
    readonly metadata: EntityMetadata,
    readonly fields: readonly ProtectedColumn[],
  ) {
    this.name = metadata.name;
    this.source = metadata.tableName;
    this.key = metadata.primaryColumns.map((column) => ({
      ...clearField(column),
      path: column.propertyPath,
    }));
  }

  get location(): string | undefined {
    return locationOf(this.dataSource, this.metadata);
  }

  async count(): Promise<number> {
    const sql = new TableSql(this.metadata);
    return Number((await this.select(sql, `SELECT COUNT(*) AS total FROM ${sql.table}`))[0].total);
  }

  scan(page: Page): Promise<Row[]> {
    return this.selectPage(new TableSql(this.metadata), page);
  }

  readBySubject(ids: ReadonlyMap<string, readonly string[]>, page: Page): Promise<Row[]> {
    const columns = subjectColumnsOf(this.ownOf(page.fields));
    // Only the transformer knows how such an id is stored.
    if (columns.some((column) => (column.referencedColumn ?? column).transformer)) return this.scan(page);
    const sql = new TableSql(this.metadata);
    const conditions = columns.flatMap((column) => {
      const source = column.referencedColumn ?? column;
      return (ids.get(column.databaseName) ?? [])
        .flatMap((id) => spellingsOf(source, id))
        .map((id) => `${sql.name(column)} = ${isIntegerColumn(source) ? String(id) : sql.bind(id)}`);
    });
    return this.selectPage(sql, page, conditions.join(' OR ') || '0=1');
  }

  compareAndSet(
    fields: readonly RecordField[],
    changes: readonly { row: Row; values: Row }[],
  ): Promise<{ written: number; newer: Row[] }> {
    const { dataSource, metadata } = this;
    const columns = this.columnsOf(fields);
    const keyIn = (row: Row): unknown[] => this.key.map(({ name }) => row[name]);
    return withRunner(dataSource, undefined, (runner) =>
      inTransaction(runner, async () => {
        // Compared here and not in SQL, where JSON has no equality and MySQL takes "Bob" for "bob".
        const select = new TableSql(metadata);
        const key = metadata.primaryColumns.map((column) => select.name(column)).join(', ');
        const keys = changes.map(({ row }) => select.tuple(keyIn(row)));
        const { rows } = await select.run(
          runner,
          `${select.select(columns)} WHERE (${key}) IN (${keys.join(', ')}) ORDER BY ${key}${select.lock}`,
        );
        const present = new Map(rows.map((row) => [JSON.stringify(keyIn(row)), row]));

        const outcome = { written: 0, newer: [] as Row[] };
        for (const { row, values } of changes) {
          const now = present.get(JSON.stringify(keyIn(row)));
          if (!now) continue;
          const sql = new TableSql(metadata);
          // SQLite took no lock, but compares exactly.
          const where = sql.matches(isSqlite(dataSource) ? columns : metadata.primaryColumns, row);
          const changed = columns.filter(({ databaseName }) => Object.hasOwn(values, databaseName));
          const update = sql.update(
            new Map(changed.map((column) => [column, values[column.databaseName]])),
            where,
          );
          if (isDeepStrictEqual(now, row) && (await sql.run(runner, update)).affected > 0) outcome.written++;
          else outcome.newer.push(now);
        }
        return outcome;
      }),
    );
  }

  isDuplicate(error: unknown): boolean {
    return DUPLICATE.test((error as { code?: string }).code ?? '');
  }

  private selectPage(
    sql: TableSql,
    { fields, limit, after, isIndexedOnly }: Page,
    where?: string,
  ): Promise<Row[]> {
    const key = this.metadata.primaryColumns.map((column) => `${sql.table}.${sql.name(column)}`).join(', ');
    const indexes = this.ownOf(fields).flatMap(({ index }) => index?.column ?? []);
    const conditions = [
      isIndexedOnly && indexes.map((column) => `${sql.name(column)} IS NOT NULL`).join(' OR '),
      where,
      after && `(${key}) > ${sql.tuple(after)}`,
    ].filter(Boolean);
    const filter = conditions.length > 0 ? ` WHERE (${conditions.join(') AND (')})` : '';
    return this.select(sql, `${sql.select(this.columnsOf(fields))}${filter} ORDER BY ${key} LIMIT ${limit}`);
  }

  private async select(sql: TableSql, statement: string): Promise<Row[]> {
    return (await withRunner(this.dataSource, undefined, (runner) => sql.run(runner, statement))).rows;
  }

  private ownOf(fields: readonly RecordField[]): ProtectedColumn[] {
    return this.fields.filter((field) => fields.includes(field));
  }

  private columnsOf(fields: readonly RecordField[]): Column[] {
    const own = this.ownOf(fields);
    const stored = own.flatMap(({ column, index }) => (index ? [column, index.column] : [column]));
    return [...this.metadata.primaryColumns, ...subjectColumnsOf(own), ...stored];
  }
}

/** Integers come back checked, and go into the SQL as literals so that one out of the column's range is no error. */
function spellingsOf(column: Column, id: string): (string | Buffer)[] {
  if (isBinaryColumn(column) || column.type === 'binary') return [Buffer.from(id, 'hex')];
  if (!isStoredAsSpelled(column, id)) return [];
  // A UUID has one key in either case, and a text column keeps the case that it was given.
  return [
    ...new Set([id, id.replace(/[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/, (uuid) => uuid.toUpperCase())]),
  ];
}
