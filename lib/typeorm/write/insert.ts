import { randomUUID } from 'node:crypto';
import type { InsertResult, QueryRunner } from 'typeorm';
import type { Cell, RecordCodec } from '../../core/spi';
import { refused } from '../errors';
import type { ProtectedColumn, ProtectedEntity } from '../model/protected-entity';
import { type SubjectOf, writtenSubject } from '../model/subject-values';
import { transformTo } from '../seam/boxed-values';
import { type Column, type InsertBuilder, internalsOf, type Row } from '../seam/internals';
import { TableSql } from '../sql';
import { atomically } from '../transactions';
import { approvedClone } from './approved';
import { cellsOf, isNull, type RawValues, rawValuesOf } from './encrypt-cells';
import { OtherSubjectException, Upsert } from './upsert';
import { copyValueSet, dropCiphertext, replaceProtected, setValue } from './value-sets';

/** One insert or upsert into a protected entity. TypeORM is given encrypted copies of the value sets. */
export class ProtectedInsert {
  private readonly inserted: readonly Column[];
  private readonly columns: readonly ProtectedColumn[];
  private readonly upsert?: Upsert;
  /** The UUIDs that were made here, by row. */
  private readonly generated: Row[] = [];

  constructor(
    private readonly codec: RecordCodec,
    private readonly entity: ProtectedEntity,
    private readonly builder: InsertBuilder,
    private readonly runner: QueryRunner,
    private readonly execute: (builder: InsertBuilder) => Promise<InsertResult>,
  ) {
    const { onUpdate, onConflict } = builder.expressionMap as InsertBuilder['expressionMap'] & {
      onConflict?: string;
    };
    if (onConflict && !/DO NOTHING\s*$/i.test(onConflict)) {
      throw refused(
        entity.metadata.name,
        'has encrypted columns, so onConflict() cannot be checked. Use orUpdate() or orIgnore().',
      );
    }
    this.inserted = internalsOf(builder).getInsertedColumns();
    this.columns = entity.columns.filter(({ column }) => this.inserted.includes(column));
    this.upsert = onUpdate ? new Upsert(codec, entity, onUpdate) : undefined;
  }

  async run(valueSets: readonly Row[]): Promise<InsertResult> {
    const { entity, runner, upsert } = this;
    const attempt = (locksConflicts: boolean): Promise<InsertResult> => {
      const copies = valueSets.map((valueSet) => copyValueSet(entity.metadata, valueSet, true));
      return upsert?.isRisky
        ? atomically(runner, () => this.insert(copies, locksConflicts))
        : this.insert(copies, false);
    };
    // Locking a row that is not there makes MySQL deadlock. So a first try runs the risk that another writer inserts it.
    const result = await attempt(false).catch((error: unknown) => {
      if (!(error instanceof OtherSubjectException) || this.generated.length === 0) throw error;
      return attempt(true);
    });
    result.generatedMaps.forEach((generated, row) => {
      const hasItsDefault = (column: Column): boolean =>
        !this.mayConflict && column.getEntityValue(valueSets[row]) === undefined && !column.transformer;
      dropCiphertext(entity, generated, hasItsDefault);
      runner.manager.merge(entity.metadata.target, valueSets[row], generated);
    });
    return result;
  }

  private get mayConflict(): boolean {
    const { onIgnore, onConflict } = this.builder.expressionMap as { onIgnore: boolean; onConflict?: string };
    return Boolean(this.upsert || onIgnore || onConflict);
  }

  private async insert(copies: Row[], locksConflicts: boolean): Promise<InsertResult> {
    const { codec, entity, upsert, runner } = this;
    for (const [row, copy] of copies.entries()) {
      const lacksUuid = entity.subjectColumns.filter((column) => this.isUuidToMake(column, copy));
      if (lacksUuid.length === 0) continue;
      // An upsert that finds its row must use that row's id.
      const [existing] = upsert?.isRisky
        ? await upsert.conflictsOf(this.rawValuesIn(copy), runner, locksConflicts)
        : [];
      for (const column of lacksUuid) {
        const id = existing?.(column) ?? randomUUID();
        for (const target of [copy, (this.generated[row] ??= {})]) setValue(target, column, id);
      }
    }
    const subjects = copies.map((copy) => this.subjectsIn(copy));
    const cells = copies.map((copy, row) => cellsOf(codec, this.columns, copy, subjects[row], true));
    const awaitsId = (own: Cell<ProtectedColumn>[], row: number): boolean =>
      own.some(
        (cell) =>
          !isNull(cell) &&
          cell.field.subjects.some(
            ({ column }) => isMadeByDatabase(column) && subjects[row](column) === undefined,
          ),
      );
    if (cells.some(awaitsId)) {
      if (!this.mayConflict) return atomically(runner, () => this.insertThenEncrypt(copies, cells));
      throw refused(
        entity.metadata.name,
        'has a subject that the database generates, so a row that may conflict has no key yet. Use save(), or a UUID.',
      );
    }

    const encrypted = await rawValuesOf(codec, cells);
    const result = await this.send(
      copies.map((copy, row) =>
        replaceProtected(entity, copyValueSet(entity.metadata, copy, false), encrypted[row]),
      ),
    );
    if (upsert?.isRisky) {
      for (const [row, copy] of copies.entries()) {
        const given = this.rawValuesIn(copy);
        const rawOf = (column: Column): unknown =>
          encrypted[row].has(column) ? encrypted[row].get(column) : given(column);
        upsert.requireSameSubjects(await upsert.conflictsOf(rawOf, runner, true), subjects[row]);
      }
    }
    return result;
  }

  /** For ids that the database makes: the rows go in with placeholders, and get their ciphertext before the commit. */
  private async insertThenEncrypt(
    copies: readonly Row[],
    cells: readonly Cell<ProtectedColumn>[][],
  ): Promise<InsertResult> {
    const { codec, entity, runner } = this;
    const { metadata } = entity;
    const drafts = copies.map((copy, row) => {
      const placeholders: RawValues = new Map(
        // TypeORM reads a column with a default back, and would fail on the placeholder.
        cells[row]
          .filter(({ field }) => field.column.default === undefined)
          .map((cell) => [cell.field.column, placeholderFor(cell, codec.placeholder)]),
      );
      return replaceProtected(entity, copyValueSet(metadata, copy, false), placeholders);
    });
    let result: InsertResult;
    if (metadata.connection.driver.isReturningSqlSupported('insert')) result = await this.send(drafts, true);
    else {
      // Without RETURNING, the ids of a bulk insert are only TypeORM's guess.
      result = await this.send([drafts[0]], true);
      for (let row = 1; row < drafts.length; row++) {
        const next = await this.send([drafts[row]], true, row);
        result.identifiers.push(...next.identifiers);
        result.generatedMaps.push(...next.generatedMaps);
      }
    }

    const idsIn =
      (draft: Row): SubjectOf =>
      (column) =>
        writtenSubject(column, column.getEntityValue(draft));
    const encrypted = await rawValuesOf(
      codec,
      copies.map((copy, row) => cellsOf(codec, this.columns, copy, idsIn(drafts[row]), true)),
    );
    for (const [row, values] of encrypted.entries()) {
      if (values.size === 0) continue;
      const sql = new TableSql(metadata);
      const rawOf = this.rawValuesIn(drafts[row]);
      const key = Object.fromEntries(
        metadata.primaryColumns.map((column) => [column.databaseName, rawOf(column)]),
      );
      const { affected } = await sql.run(
        runner,
        sql.update(values, sql.matches(metadata.primaryColumns, key)),
      );
      if (affected !== 1)
        throw refused(
          metadata.name,
          'could not be found again by its primary key after the insert. Use a UUID as its subject.',
        );
    }
    return result;
  }

  private send(valueSets: Row[], needsIds = false, firstRow = 0): Promise<InsertResult> {
    const clone = approvedClone(this.builder, this.runner, valueSets);
    const { expressionMap } = clone;
    if (this.upsert) expressionMap.onUpdate = this.upsert.onUpdate;
    if (expressionMap.insertColumns.length > 0) {
      const generated = this.entity.subjectColumns.filter(
        ({ generationStrategy }) => generationStrategy === 'uuid',
      );
      const added = [...generated, ...this.columns.flatMap(({ index }) => index?.column ?? [])];
      expressionMap.insertColumns = [
        ...expressionMap.insertColumns,
        ...added.map(({ propertyPath }) => propertyPath),
      ];
    }
    expressionMap.updateEntity ||= needsIds;
    valueSets.forEach((_valueSet, row) => {
      if (this.generated[firstRow + row])
        expressionMap.locallyGenerated[row] = this.generated[firstRow + row];
    });
    return this.execute(clone);
  }

  private isUuidToMake(column: Column, valueSet: Row): boolean {
    if (column.generationStrategy !== 'uuid' || !column.isInsert) return false;
    return !this.inserted.includes(column) || column.getEntityValue(valueSet) === undefined;
  }

  /** A column that the statement leaves out, as PostgreSQL's serial ids are, does not get the value set's id. */
  private subjectsIn(valueSet: Row): SubjectOf {
    return (column) => {
      const isSent =
        this.inserted.includes(column) || (column.generationStrategy === 'uuid' && column.isInsert);
      const id: unknown = isSent ? column.getEntityValue(valueSet) : undefined;
      // MySQL and SQLite also take NULL, and MySQL 0, as a request for the next id.
      return column.generationStrategy === 'increment' && !Number(id)
        ? undefined
        : writtenSubject(column, id);
    };
  }

  private rawValuesIn(valueSet: Row): (column: Column) => unknown {
    return (column) => {
      const indexed = this.entity.columns.find(({ index }) => index?.column === column);
      const value: unknown = (indexed?.column ?? column).getEntityValue(valueSet);
      if (typeof value === 'function') return value;
      if (indexed) return this.codec.tokenOf(indexed, transformTo(indexed.column, value));
      return this.entity.metadata.connection.driver.preparePersistentValue(
        value ?? column.default,
        column,
      ) as unknown;
    };
  }
}

function isMadeByDatabase({ isGenerated, asExpression, default: fallback }: Column): boolean {
  return isGenerated || asExpression !== undefined || fallback != null;
}

function placeholderFor({ value, field: { shape, column } }: Cell<ProtectedColumn>, text: string): unknown {
  if (value === null && column.isNullable) return null;
  if (column.isArray) return [];
  return shape === 'json' ? JSON.stringify(text) : shape === 'bytes' ? Buffer.from(text) : text;
}
