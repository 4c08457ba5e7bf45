import type { QueryRunner, UpdateResult } from 'typeorm';
import type { Cell } from '../../core/spi';
import { refused } from '../errors';
import type { ProtectedColumn, ProtectedEntity } from '../model/protected-entity';
import { idsOf, storedSubjectsIn, type SubjectOf, writtenSubject } from '../model/subject-values';
import type { Protection } from '../protection';
import type { Column, Row, UpdateBuilder } from '../seam/internals';
import { rowsMatchedBy } from '../seam/matched-rows';
import { isSqlite, TableSql } from '../sql';
import { atomically, inTransaction } from '../transactions';
import { approvedClone } from './approved';
import { cellsOf, isNull, type RawValues, rawValuesOf } from './encrypt-cells';
import { copyValueSet, dropCiphertext, refuseAccidentalNulls, replaceProtected } from './value-sets';

/**
 * One update of a protected entity. The statement names no subject, so the matching rows are read and locked,
 * and each gets a statement of its own with its own subject's ciphertext.
 */
export class ProtectedUpdate {
  private readonly values: Row;
  private readonly written: readonly ProtectedColumn[];
  private readonly newSubjects = new Map<Column, unknown>();

  constructor(
    private readonly protection: Protection,
    private readonly entity: ProtectedEntity,
    private readonly builder: UpdateBuilder,
    private readonly runner: QueryRunner,
    private readonly execute: (builder: UpdateBuilder) => Promise<UpdateResult>,
  ) {
    this.values = copyValueSet(entity.metadata, builder.expressionMap.valuesSet as Row, false);
    refuseAccidentalNulls(entity, this.values);
    this.written = entity.columns.filter(
      ({ column }) => column.isUpdate && column.getEntityValue(this.values) !== undefined,
    );
    for (const column of entity.subjectColumns) {
      const id: unknown = column.isUpdate ? column.getEntityValue(this.values) : undefined;
      if (id !== undefined) this.newSubjects.set(column, writtenSubject(column, id));
    }
  }

  async run(): Promise<UpdateResult> {
    const cells = cellsOf(this.protection.codec, this.written, this.values, () => undefined, false);
    const needsSubjects = this.newSubjects.size > 0 || !cells.every(isNull);
    // SQLite has no lock to hold, and all callers share its connection: a rollback would undo their writes too.
    if (needsSubjects && isSqlite(this.runner.connection)) return this.updateEachRow();
    if (needsSubjects) return inTransaction(this.runner, () => this.updateEachRow());
    return this.send((await rawValuesOf(this.protection.codec, [cells]))[0]);
  }

  private async updateEachRow(): Promise<UpdateResult> {
    const { protection, entity, runner } = this;
    const { metadata, subjectColumns } = entity;
    const movable = entity.columns.filter(
      (target) =>
        !this.written.includes(target) && target.subjects.some(({ column }) => this.newSubjects.has(column)),
    );
    const sql = new TableSql(metadata);
    const select = sql.select([
      ...metadata.primaryColumns,
      ...subjectColumns,
      ...movable.map(({ column }) => column),
    ]);
    const rows = await rowsMatchedBy(this.builder, select, sql.lock, runner);

    const subjectsAfter =
      (row: Row): SubjectOf =>
      (column) =>
        this.newSubjects.has(column) ? this.newSubjects.get(column) : storedSubjectsIn(row)(column);
    const moved = await this.decryptMoving(rows, movable);
    const cells = rows.map((row, at) => [
      ...cellsOf(protection.codec, this.written, this.values, subjectsAfter(row), false),
      ...moved[at].map((cell) => ({ ...cell, subjectIds: idsOf(cell.field, subjectsAfter(row)) })),
    ]);
    const encrypted = await rawValuesOf(protection.codec, cells);

    const total: UpdateResult = { raw: [], affected: 0, generatedMaps: [] };
    const sendAll = async (): Promise<UpdateResult> => {
      for (const [at, row] of rows.entries()) {
        const result = await this.send(encrypted[at], row, rows.length);
        if (Array.isArray(result.raw)) (total.raw as unknown[]).push(...(result.raw as unknown[]));
        total.affected = (total.affected ?? 0) + (result.affected ?? 0);
        total.generatedMaps.push(...result.generatedMaps);
      }
      return total;
    };
    return rows.length > 1 ? atomically(runner, sendAll) : sendAll();
  }

  /** The clear values of the columns whose subject this update changes, which must move to the new key. */
  private async decryptMoving(
    rows: readonly Row[],
    movable: readonly ProtectedColumn[],
  ): Promise<Cell<ProtectedColumn>[][]> {
    const { codec, model } = this.protection;
    const moving = rows.map((row) => {
      const before = storedSubjectsIn(row);
      const changed = [...this.newSubjects]
        .filter(([column, id]) => !codec.isSameSubject(before(column), id, column.propertyPath))
        .map(([column]) => column);
      model.refuseCascadeFrom((column) => changed.includes(column));
      return movable
        .filter(
          ({ column, subjects }) =>
            row[column.databaseName] != null && subjects.some((subject) => changed.includes(subject.column)),
        )
        .map((target) => {
          if (!target.column.isUpdate)
            throw refused(
              target.label,
              'has update: false, so it cannot move to a new subject. Keep the subject.',
            );
          return { field: target, subjectIds: idsOf(target, before), value: row[target.name] };
        });
    });
    const clear = await codec.decryptForMoving(moving.flat());
    let next = 0;
    return moving.map((cells) => cells.map((cell) => ({ ...cell, value: clear[next++] })));
  }

  private async send(raw: RawValues, row?: Row, rowCount = 1): Promise<UpdateResult> {
    const { entity, runner } = this;
    const { metadata } = entity;
    const clone = approvedClone(
      this.builder,
      runner,
      replaceProtected(entity, copyValueSet(metadata, this.values, false), raw),
    );
    const { expressionMap } = clone;
    // SQLite cannot lock the rows, so there the conditions must still hold.
    const reliesOnLock = row !== undefined && !isSqlite(metadata.connection);
    if (row) {
      const sql = new TableSql(metadata);
      expressionMap.extraAppendedAndWhereCondition = sql.matches(
        [...metadata.primaryColumns, ...entity.subjectColumns],
        row,
      );
      clone.setParameters(sql.parameters);
      if (reliesOnLock) expressionMap.wheres = [];
    }
    // TypeORM merges what the database returns into these, and that may be ciphertext.
    const targets = rowCount === 1 ? expressionMap.whereEntities : [];
    expressionMap.whereEntities = targets.map((target) => metadata.getEntityIdMap(target) as Row);
    const result = await this.execute(clone);
    if (reliesOnLock && result.affected === 0)
      throw refused(metadata.name, 'has a row that could not be found again by its primary key and subject.');
    result.generatedMaps.forEach((generated, at) => {
      dropCiphertext(entity, generated);
      if (targets[at]) runner.manager.merge(metadata.target, targets[at], generated);
    });
    return result;
  }
}
