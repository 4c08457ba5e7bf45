import type { Cell } from '../../core/spi';
import { refused } from '../errors';
import { dateColumnsOf, type ProtectedColumn, type ProtectedEntity } from '../model/protected-entity';
import { isSameDate, writtenDate } from '../model/retention-dates';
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
  /** The dates that it sets, of those at which retention periods start. */
  private readonly newDates = new Map<Column, unknown>();
  /** The fields that are not written, and must move to another key if a subject or such a date changes. */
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
    for (const column of dateColumnsOf(entity.columns)) {
      if (this.sets(column))
        this.newDates.set(column, writtenDate(column, column.getEntityValue(this.given)));
    }
    const isSet = ({ column }: { column: Column }): boolean =>
      this.newSubjects.has(column) || this.newDates.has(column);
    this.movable = entity.columns.filter(
      (target) =>
        !this.written.includes(target) && (target.subjects.some(isSet) || target.dates?.some(isSet)),
    );
  }

  /** The dates that must be read from each row: a field needs them for its key, or moves if they change. */
  get storedDates(): Column[] {
    const ofWritten = dateColumnsOf(this.written).filter((column) => !this.newDates.has(column));
    return [...ofWritten, ...dateColumnsOf(this.movable)];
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

  /** The columns that this update changes in a row, of those that choose its keys. */
  changedColumns(before: SubjectOf): Column[] {
    const dates = dateColumnsOf(this.movable).filter(
      (column) => this.newDates.has(column) && !isSameDate(before(column), this.newDates.get(column)),
    );
    return [...this.changedSubjects(before), ...dates];
  }

  /** The raw values for each row, which was selected with its subjects and its movable fields. */
  async changesOf(rows: readonly Row[]): Promise<RowChange[]> {
    const moved =
      this.newSubjects.size + this.movable.length > 0 ? await this.decryptMoving(rows) : undefined;
    const cells = rows.map((row, at) => {
      const own = this.cellsFor(storedSubjectsIn(row));
      return moved ? [...own, ...moved[at]] : own;
    });
    return (await rawValuesOf(this.protection.codec, cells)).map((values, at) => ({ row: rows[at], values }));
  }

  private subjectsAfter(before: SubjectOf): SubjectOf {
    return (column) => {
      if (this.newDates.has(column)) return this.newDates.get(column);
      return this.newSubjects.has(column) ? this.newSubjects.get(column) : before(column);
    };
  }

  /** The clear cells of the fields whose subject or date this update changes, each with the new ones. */
  private async decryptMoving(rows: readonly Row[]): Promise<Cell<ProtectedColumn>[][]> {
    const { codec, model } = this.protection;
    const moving = rows.map((row) => {
      const before = storedSubjectsIn(row);
      const changed = this.changedColumns(before);
      const isChanged = ({ column }: { column: Column }): boolean => changed.includes(column);
      model.refuseCascadeFrom((column) => changed.includes(column));
      return this.movable
        .filter(
          ({ name, subjects, dates }) =>
            row[name] != null && (subjects.some(isChanged) || dates?.some(isChanged)),
        )
        .map((target) => {
          if (!target.column.isUpdate)
            throw refused(
              target.label,
              'has update: false, so it cannot move to a new subject or end date. Keep these as they are.',
            );
          const keepsSubjects = !target.subjects.some(isChanged);
          return { field: target, subjectIds: idsOf(target, before), value: row[target.name], keepsSubjects };
        });
    });
    const clear = await codec.decryptForMoving(moving.flat());
    let next = 0;
    return moving.map((cells, at) => {
      const after = this.subjectsAfter(storedSubjectsIn(rows[at]));
      return cells.flatMap(({ field }) => {
        const moved = clear[next++];
        const dates = field.dates?.map(({ column }) => after(column));
        return moved ? { field, subjectIds: idsOf(field, after), dates, ...moved } : [];
      });
    });
  }
}
