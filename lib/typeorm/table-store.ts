import { isDeepStrictEqual } from 'node:util';
import type { DataSource, EntityMetadata, QueryRunner } from 'typeorm';
import type { RecordField, RecordStore } from '../core/spi';
import { chunksOf } from '../support/values';
import { dateColumnsOf, type ProtectedColumn, subjectColumnsOf } from './model/protected-entity';
import { clearField } from './model/subject-values';
import { moveTokens } from './move-tokens';
import { marksFor, RowBatch, type RowChange, withoutMarks } from './row-batch';
import type { Column, Row } from './seam/internals';
import { isMysql, TableSql } from './sql';
import { subjectCondition } from './subject-condition';
import { locationOf } from './table-location';
import { asOneWrite, withRunner } from './transactions';

type Page = Parameters<RecordStore['scan']>[0];
type Sought = Parameters<NonNullable<RecordStore['readByValue']>>[0];

const VALUES_AT_ONCE = 1000;
/** MySQL tries each row against a CASE from its start, so several short statements are quicker than a long one. */
const MYSQL_ROWS_AT_ONCE = 64;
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
    /** The connection of the call that it works for. Without one, each statement takes its own. */
    private readonly runner?: QueryRunner,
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
    const sql = new TableSql(this.metadata);
    return this.selectPage(sql, page, subjectCondition(sql, subjectColumnsOf(this.ownOf(page.fields)), ids));
  }

  async readByValue({ field, index, tokens, values = [] }: Sought): Promise<Row[]> {
    const found = new Map<string, Row>();
    for (const [name, list] of [
      [index.name, tokens],
      [field.name, values],
    ] as const) {
      const column = this.metadata.findColumnWithDatabaseName(name) as Column;
      for (const some of chunksOf([...new Set(list)], VALUES_AT_ONCE)) {
        const sought = some.map((value) => ({ [name]: value }));
        for (const row of await this.readWhere(field, (sql) => `WHERE ${sql.among([column], sought)}`))
          found.set(this.keyTextOf(row), row);
      }
    }
    return [...found.values()];
  }

  /** Rows as in a page of the one field. `rest` gives all that follows the table's name. */
  readWhere(field: RecordField, rest: (sql: TableSql) => string): Promise<Row[]> {
    const sql = new TableSql(this.metadata);
    return this.select(sql, `${sql.select(this.columnsOf([field]))} ${rest(sql)}`);
  }

  compareAndSet(
    fields: readonly RecordField[],
    changes: readonly { row: Row; values: Row }[],
  ): Promise<{ written: number; newer: Row[] }> {
    const columns = this.columnsOf(fields);
    return withRunner(this.dataSource, this.runner, async (runner) => {
      const due: RowChange[] = [];
      const newer: Row[] = [];
      // Compared here and not in SQL, where JSON has no equality and MySQL takes "Bob" for "bob".
      for (const { row, values, now } of await this.withPresentRows(runner, columns, changes)) {
        const changed = columns.filter(({ databaseName }) => Object.hasOwn(values, databaseName));
        if (!isDeepStrictEqual(withoutMarks(now), row)) newer.push(withoutMarks(now));
        else
          due.push({
            row: now,
            values: new Map(changed.map((column) => [column, values[column.databaseName]])),
          });
      }
      const written = await this.write(runner, columns, due);
      if (written === due.length) return { written, newer };
      const missed = (await this.withPresentRows(runner, columns, changes)).filter(({ values, now }) =>
        Object.entries(values).some(([name, value]) => !isDeepStrictEqual(now[name], value)),
      );
      return { written, newer: missed.map(({ now }) => withoutMarks(now)) };
    });
  }

  moveTokens({ name }: RecordField['indexes'][number], moves: ReadonlyMap<string, string>): Promise<void> {
    return withRunner(this.dataSource, undefined, (runner) => moveTokens(this.metadata, name, moves, runner));
  }

  isDuplicate(error: unknown): boolean {
    return DUPLICATE.test((error as { code?: string }).code ?? '');
  }

  /** Each change whose row still exists, with that row as it is now. */
  private async withPresentRows<Change extends { row: Row }>(
    runner: QueryRunner,
    columns: readonly Column[],
    changes: readonly Change[],
  ): Promise<(Change & { now: Row })[]> {
    const sql = new TableSql(this.metadata);
    const where = sql.among(
      this.metadata.primaryColumns,
      changes.map(({ row }) => row),
    );
    const { rows } = await sql.run(runner, `${sql.select(columns, marksFor(sql, columns))} WHERE ${where}`);
    const present = new Map(rows.map((row) => [this.keyTextOf(row), row]));
    return changes.flatMap((change) => {
      const now = present.get(this.keyTextOf(change.row));
      return now ? { ...change, now } : [];
    });
  }

  /** No row is locked beforehand: a lock that the update then had to strengthen could deadlock with the application. */
  private write(
    runner: QueryRunner,
    guarded: readonly Column[],
    changes: readonly RowChange[],
  ): Promise<number> {
    const parts = isMysql(this.dataSource) ? [...chunksOf(changes, MYSQL_ROWS_AT_ONCE)] : [changes];
    const batches = parts.flatMap((part) => RowBatch.split(this.metadata, part, guarded));
    const sendAll = async (sender: QueryRunner): Promise<number> => {
      let written = 0;
      for (const batch of batches) written += await batch.run(sender);
      return written;
    };
    // Each row is whole by itself, and one that was written is found unchanged by the next attempt.
    return batches.length > 1 ? asOneWrite(runner, sendAll, { undo: () => undefined }) : sendAll(runner);
  }

  private selectPage(
    sql: TableSql,
    { fields, limit, after, isIndexedOnly }: Page,
    where?: string,
  ): Promise<Row[]> {
    const key = this.metadata.primaryColumns.map((column) => `${sql.table}.${sql.name(column)}`).join(', ');
    const indexes = this.ownOf(fields).flatMap((field) => field.indexes.map(({ column }) => column));
    const conditions = [
      isIndexedOnly && indexes.map((column) => `${sql.name(column)} IS NOT NULL`).join(' OR '),
      where,
      after && `(${key}) > ${sql.tuple(after)}`,
    ].filter(Boolean);
    const filter = conditions.length > 0 ? ` WHERE (${conditions.join(') AND (')})` : '';
    return this.select(sql, `${sql.select(this.columnsOf(fields))}${filter} ORDER BY ${key} LIMIT ${limit}`);
  }

  private async select(sql: TableSql, statement: string): Promise<Row[]> {
    return (await withRunner(this.dataSource, this.runner, (runner) => sql.run(runner, statement))).rows;
  }

  private keyTextOf(row: Row): string {
    return JSON.stringify(this.key.map(({ name }) => row[name]));
  }

  private ownOf(fields: readonly RecordField[]): ProtectedColumn[] {
    return this.fields.filter((field) => fields.includes(field));
  }

  private columnsOf(fields: readonly RecordField[]): Column[] {
    const own = this.ownOf(fields);
    const stored = own.flatMap(({ column, indexes }) => [column, ...indexes.map((index) => index.column)]);
    const uniqueWith = own
      .flatMap(({ indexes }) => indexes.flatMap((index) => index.uniqueWith?.flat() ?? []))
      .flatMap((name) => this.metadata.findColumnWithDatabaseName(name) ?? []);
    return [
      ...new Set([
        ...this.metadata.primaryColumns,
        ...subjectColumnsOf(own),
        ...dateColumnsOf(own),
        ...stored,
        ...uniqueWith,
      ]),
    ];
  }
}
