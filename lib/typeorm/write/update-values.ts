import type { Cell } from '../../core/spi';
import { refused } from '../errors';
import type { ProtectedColumn, ProtectedEntity } from '../model/protected-entity';
import { idsOf, storedSubjectsIn, type SubjectOf, writtenSubject } from '../model/subject-values';
import type { Protection } from '../protection';
import type { RowChange } from '../row-batch';
import type { Column, Row } from '../seam/internals';
import { cellsOf, rawValuesOf } from './encrypt-cells';
import { copyValueSet, refuseAccidentalNulls } from './value-sets';

/** What an update sets, and what that means for the protected columns of each row that it meets. */
export class UpdateValues {
  /** A copy of what the application gave. */
  readonly given: Row;
  readonly newSubjects = new Map<Column, unknown>();
  /** The fields that are not written, and must move to another key if a subject changes. */
  readonly movable: readonly ProtectedColumn[];
  private readonly written: readonly ProtectedColumn[];

  constructor(
    private readonly protection: Protection,
    entity: ProtectedEntity,
    valueSet: Row,
  ) {
    this.given = copyValueSet(entity.metadata, valueSet, false);
    refuseAccidentalNulls(entity, this.given);
    this.written = entity.columns.filter(({ column }) => this.sets(column));
    for (const column of entity.subjectColumns) {
      if (this.sets(column))
        this.newSubjects.set(column, writtenSubject(column, column.getEntityValue(this.given)));
    }
    this.movable = entity.columns.filter(
      (target) =>
        !this.written.includes(target) && target.subjects.some(({ column }) => this.newSubjects.has(column)),
    );
  }

  sets(column: Column): boolean {
    return column.isUpdate && column.getEntityValue(this.given) !== undefined;
  }

  /** The written cells of a row that had these subjects. */
  cellsFor(before: SubjectOf): Cell<ProtectedColumn>[] {
    return cellsOf(this.protection.codec, this.written, this.given, this.subjectsAfter(before), false);
  }

  changedSubjects(before: SubjectOf): Column[] {
    return [...this.newSubjects]
      .filter(([column, id]) => !this.protection.codec.isSameSubject(before(column), id, column.propertyPath))
      .map(([column]) => column);
  }

  /** The raw values for each row, which was selected with its subjects and its movable fields. */
  async changesOf(rows: readonly Row[]): Promise<RowChange[]> {
    const moved = this.newSubjects.size > 0 ? await this.decryptMoving(rows) : undefined;
    const cells = rows.map((row, at) => {
      const own = this.cellsFor(storedSubjectsIn(row));
      return moved ? [...own, ...moved[at]] : own;
    });
    return (await rawValuesOf(this.protection.codec, cells)).map((values, at) => ({ row: rows[at], values }));
  }

  private subjectsAfter(before: SubjectOf): SubjectOf {
    return (column) => (this.newSubjects.has(column) ? this.newSubjects.get(column) : before(column));
  }

  /** The clear cells of the fields whose subject this update changes, each with its new subjects. */
  private async decryptMoving(rows: readonly Row[]): Promise<Cell<ProtectedColumn>[][]> {
    const { codec, model } = this.protection;
    const moving = rows.map((row) => {
      const before = storedSubjectsIn(row);
      const changed = this.changedSubjects(before);
      model.refuseCascadeFrom((column) => changed.includes(column));
      return this.movable
        .filter(
          ({ name, subjects }) =>
            row[name] != null && subjects.some(({ column }) => changed.includes(column)),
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
    return moving.map((cells, at) => {
      const after = this.subjectsAfter(storedSubjectsIn(rows[at]));
      return cells.map(({ field }) => ({ field, subjectIds: idsOf(field, after), value: clear[next++] }));
    });
  }
}
