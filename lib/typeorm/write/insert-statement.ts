import type { InsertResult, QueryRunner } from 'typeorm';
import type { Cell, RecordCodec } from '../../core/spi';
import { dateColumnsOf, type ProtectedColumn, type ProtectedEntity } from '../model/protected-entity';
import { defaultDateOf, writtenDate } from '../model/retention-dates';
import { idsOf, type SubjectOf, writtenSubject } from '../model/subject-values';
import { Boxed } from '../seam/boxed-values';
import { type Column, type InsertBuilder, internalsOf, type Row } from '../seam/internals';
import { isMysql, isSqlite } from '../sql';
import { approvedClone } from './approved';
import { cellsOf, type RawValues } from './encrypt-cells';
import { copyValueSet, replaceProtected, setValue } from './value-sets';

/** One row of an insert. */
export interface NewRow {
  /** A copy of the application's value set. */
  readonly given: Row;
  /** The subject ids that were chosen here in the database's place. */
  readonly chosen: Map<Column, unknown>;
}

const MOST_SQLITE_PARAMETERS = 32_766;
const MOST_PARAMETERS = 65_535;
/** Tokens and generated ids are made of these, and so are safe between quotes. */
const HARMLESS = /^[\w -]*$/;

/** TypeORM's own insert, made from copies of the value sets with other values in them. */
export class InsertStatement {
  private readonly inserted: readonly Column[];
  private readonly fields: readonly ProtectedColumn[];
  private readonly dates: readonly Column[];

  constructor(
    readonly codec: RecordCodec,
    readonly entity: ProtectedEntity,
    readonly builder: InsertBuilder,
    readonly execute: (builder: InsertBuilder) => Promise<InsertResult>,
  ) {
    this.inserted = internalsOf(builder).getInsertedColumns();
    this.fields = entity.columns.filter(({ column }) => this.inserted.includes(column));
    this.dates = dateColumnsOf(this.fields);
  }

  /** A column that the statement leaves out, as PostgreSQL's serial ids are, does not get the value set's id. */
  subjectsOf({ given, chosen }: NewRow): SubjectOf {
    return (column) => {
      if (chosen.has(column)) return chosen.get(column);
      const id: unknown = this.inserted.includes(column) ? column.getEntityValue(given) : undefined;
      // MySQL and SQLite also take NULL, and MySQL 0, as a request for the next id.
      const asksForNext =
        id == null || (isMysql(this.entity.metadata.connection) && typeof id !== 'function' && !Number(id));
      return column.generationStrategy === 'increment' && asksForNext
        ? undefined
        : writtenSubject(column, id);
    };
  }

  cellsOf(row: NewRow): Cell<ProtectedColumn>[] {
    const idOf = this.subjectsOf(row);
    const valueOf: SubjectOf = (column) =>
      this.dates.includes(column) ? this.dateOf(row, column) : idOf(column);
    return cellsOf(this.codec, this.fields, row.given, valueOf, true);
  }

  /** The row's cells, once more of its subjects are known. Transformers are not asked a second time. */
  withSubjectsOf(row: NewRow, cells: readonly Cell<ProtectedColumn>[]): Cell<ProtectedColumn>[] {
    const idOf = this.subjectsOf(row);
    let last: { subjects: unknown; ids: unknown[] } | undefined;
    return cells.map(({ field, value, isStored, standsForNull, dates }) => {
      if (last?.subjects !== field.subjects) last = { subjects: field.subjects, ids: idsOf(field, idOf) };
      return { field, subjectIds: last.ids, value, isStored, standsForNull, dates };
    });
  }

  /** A column of the row that is not encrypted, as the driver takes it. */
  rawValueOf({ given, chosen }: NewRow, column: Column): unknown {
    const own: unknown = this.inserted.includes(column) ? column.getEntityValue(given) : undefined;
    const value = chosen.get(column) ?? (own === undefined ? column.default : own);
    return typeof value === 'function'
      ? value
      : this.entity.metadata.connection.driver.preparePersistentValue(value, column);
  }

  /** A builder that sends the rows with these raw values in their protected columns. */
  build(rows: readonly NewRow[], raw: readonly RawValues[], runner: QueryRunner): InsertBuilder {
    const { entity, inserted } = this;
    const { metadata } = entity;
    const { driver } = metadata.connection;
    const indexes = this.fields.flatMap((field) => field.indexes.map(({ column }) => column));
    const ids = entity.subjectColumns.filter((column) => rows.some(({ chosen }) => chosen.has(column)));
    const columns = new Set([...inserted, ...ids, ...indexes]);
    const isCrowded = rows.length * columns.size > mostParametersOf(runner);

    const valueSets = rows.map(({ given, chosen }, at) => {
      const valueSet = replaceProtected(entity, copyValueSet(metadata, given, false), raw[at]);
      for (const [column, id] of chosen) setValue(valueSet, column, id);
      if (!isCrowded) return valueSet;
      // What the library adds must not take a statement that TypeORM could send past the limit on parameters.
      for (const column of indexes) setValue(valueSet, column, asLiteral(raw[at].get(column)));
      for (const [column, id] of driver.isUUIDGenerationSupported() ? chosen : [])
        if (!column.transformer) setValue(valueSet, column, asLiteral(id));
      return valueSet;
    });
    const clone = approvedClone(this.builder, runner, valueSets);
    const { expressionMap } = clone;
    if (columns.size > inserted.length)
      expressionMap.insertColumns = [...columns].map(({ propertyPath }) => propertyPath);
    // Where the database generates UUIDs, it also returns them, and knows best which row an id belongs to.
    if (!driver.isUUIDGenerationSupported()) {
      rows.forEach(({ chosen }, at) => {
        for (const [column, id] of chosen) setValue((expressionMap.locallyGenerated[at] ??= {}), column, id);
      });
    }
    return clone;
  }

  private dateOf({ given }: NewRow, column: Column): unknown {
    const date: unknown = this.inserted.includes(column) ? column.getEntityValue(given) : undefined;
    return writtenDate(column, date === undefined ? defaultDateOf(column) : date);
  }
}

function mostParametersOf({ connection }: QueryRunner): number {
  return isMysql(connection) ? Infinity : isSqlite(connection) ? MOST_SQLITE_PARAMETERS : MOST_PARAMETERS;
}

function asLiteral(value: unknown): Boxed {
  if (value == null) return new Boxed(() => 'NULL');
  return new Boxed(typeof value === 'string' && HARMLESS.test(value) ? (): string => `'${value}'` : value);
}
