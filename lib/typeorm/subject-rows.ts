import type { DataSource, EntityMetadata } from 'typeorm';
import type { SubjectTable } from '../core/spi';
import { chunksOf, type Class } from '../support/values';
import type { RowModel } from './model/row-model';
import { clearField } from './model/subject-values';
import type { Column, Row } from './seam/internals';
import { isMysql, isSqlite, TableSql } from './sql';
import { subjectCondition } from './subject-condition';
import { locationOf } from './table-location';
import { withRunner } from './transactions';

type RowQuery = Parameters<SubjectTable['read']>[0];
type ErasureRule = SubjectTable['erasureRules'][number];

const STATE = 'gdpr_row_state';
const ROWS_OF_A_STATEMENT = 100;
/** The class of SQL states for constraints, SQLite's codes, and what MySQL's CHECK gives. */
const CONSTRAINT = /^(23\d{3}$|SQLITE_CONSTRAINT|ER_CHECK_CONSTRAINT_VIOLATED$)/;

/** The rows of one entity, as `@OnErasure` and the export see them. */
export class SubjectRows implements SubjectTable {
  readonly type: Class;
  readonly name: string;
  readonly source: string;
  readonly key: SubjectTable['key'];
  readonly subjects: RowModel['subjects'];
  readonly references: RowModel['references'];
  readonly erasureRules: RowModel['erasureRules'];
  readonly metadata: EntityMetadata;

  constructor(
    private readonly dataSource: DataSource,
    private readonly model: RowModel,
  ) {
    const metadata = (this.metadata = model.metadata);
    this.type = metadata.target as Class;
    this.name = metadata.name;
    this.source = metadata.tableName;
    this.key = metadata.primaryColumns.map((column) => ({
      ...clearField(column),
      path: column.propertyPath,
    }));
    this.subjects = model.subjects;
    this.references = model.references;
    this.erasureRules = model.erasureRules;
  }

  get location(): string | undefined {
    return locationOf(this.dataSource, this.metadata);
  }

  get mayBeRolledBack(): boolean {
    return isSqlite(this.dataSource) && this.dataSource.createQueryRunner().isTransactionActive;
  }

  async read(query: RowQuery): Promise<Row[]> {
    const sql = new TableSql(this.metadata);
    const { primaryColumns } = this.metadata;
    const columns = [
      ...primaryColumns,
      ...[...this.subjects, ...this.references].map(({ column }) => column),
      ...(query.isWhole ? this.model.shownColumns : []),
    ];
    const select = sql.select(columns, query.dueFor ? [`${this.state(sql)} AS ${STATE}`] : []);
    const key = primaryColumns.map((column) => `${sql.table}.${sql.name(column)}`).join(', ');
    const conditions = [
      ...this.conditionsOf(sql, query),
      query.after && `(${key}) > ${sql.tuple(query.after)}`,
    ];
    const where = conditions.filter(Boolean).join(') AND (') || '1=1';
    return (await this.run(sql, `${select} WHERE (${where}) ORDER BY ${key} LIMIT ${query.limit}`)).rows;
  }

  async apply(rule: ErasureRule, rows: readonly Row[]): Promise<number> {
    let done = 0;
    for (const some of chunksOf(rows, ROWS_OF_A_STATEMENT)) {
      const sql = new TableSql(this.metadata);
      const states = sql.tuple(some.map((row) => row[STATE]));
      const where = `${sql.among(this.metadata.primaryColumns, some)} AND ${this.state(sql)} IN ${states}`;
      const nulls = new Map(this.columnsOf(rule).map((column) => [column, 'NULL']));
      const statement =
        rule.action === 'delete' ? `DELETE FROM ${sql.table} WHERE ${where}` : sql.update(nulls, where);
      done += (await this.run(sql, statement)).affected;
    }
    return done;
  }

  violatesConstraint(error: unknown): boolean {
    const { code, sqlState } = error as { code?: string; sqlState?: string };
    return [code, sqlState].some((text) => CONSTRAINT.test(text ?? ''));
  }

  plainDataOf(row: Row): ReturnType<SubjectTable['plainDataOf']> {
    return this.model.shownColumns.map((column) => ({
      name: column.databaseName,
      path: column.propertyPath,
      value: this.dataSource.driver.prepareHydratedValue(row[column.databaseName], column) as unknown,
    }));
  }

  private conditionsOf(sql: TableSql, { ids, among, dueFor }: RowQuery): (string | undefined)[] {
    const subjects = this.subjects
      .map(({ column }) => column)
      .filter(({ databaseName }) => ids?.has(databaseName));
    const emptied = dueFor ? this.columnsOf(dueFor) : [];
    return [
      this.entityCondition(sql),
      ids && subjectCondition(sql, subjects, ids),
      among && sql.among(this.metadata.primaryColumns, among),
      emptied.map((column) => `${sql.name(column)} IS NOT NULL`).join(' OR '),
    ];
  }

  /** With single-table inheritance each entity answers for its own rows, and the root for those that no child claims. */
  private entityCondition(sql: TableSql): string | undefined {
    const { discriminatorColumn, discriminatorValue, childEntityMetadatas, tableType } = this.metadata;
    if (!discriminatorColumn) return undefined;
    const name = sql.name(discriminatorColumn);
    if (tableType === 'entity-child') return `${name} = ${sql.bind(discriminatorValue)}`;
    if (childEntityMetadatas.length === 0) return undefined;
    const others = sql.tuple(childEntityMetadatas.map((child) => child.discriminatorValue));
    return `${name} IS NULL OR ${name} NOT IN ${others}`;
  }

  /** Differs whenever the row does. A server hashes it, so that no value travels or reaches a query log. */
  private state(sql: TableSql): string {
    const text = sql.fingerprint(this.model.storedColumns);
    if (this.dataSource.options.type === 'postgres')
      return `ENCODE(SHA256(CONVERT_TO(${text}, 'UTF8')), 'hex')`;
    return isMysql(this.dataSource) ? `SHA2(${text}, 256)` : text;
  }

  private columnsOf({ columns }: ErasureRule): Column[] {
    return this.model.storedColumns.filter(({ databaseName }) => columns.includes(databaseName));
  }

  private run(sql: TableSql, statement: string): ReturnType<TableSql['run']> {
    return withRunner(this.dataSource, undefined, (runner) => sql.run(runner, statement));
  }
}
