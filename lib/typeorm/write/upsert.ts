import type { InsertResult, QueryRunner } from 'typeorm';
import { ConfigurationException, ErrorCode } from '../../core';
import type { Cell } from '../../core/spi';
import { refused } from '../errors';
import { uniqueKeysOf } from '../model/column-checks';
import type { ProtectedColumn } from '../model/protected-entity';
import { hasOneSpelling, UUID } from '../model/subject-spelling';
import { storedSubjectsIn, type SubjectOf } from '../model/subject-values';
import type { Column, InsertBuilder } from '../seam/internals';
import { isFailedCondition, overwriteOnlyIf, sidesOf } from '../seam/upsert-condition';
import { isMysql, isPostgres, TableSql } from '../sql';
import { asOneWrite } from '../transactions';
import { type Conflict, conflictsOf } from './conflicts';
import { type RawValues, rawValuesOf } from './encrypt-cells';
import type { InsertStatement, NewRow } from './insert-statement';

type OnUpdate = InsertBuilder['expressionMap']['onUpdate'];
type Cells = Cell<ProtectedColumn>[][];

/** Another writer has put a row in the upsert's way since it looked. Looking again settles whose that row is. */
export class LostRaceException extends ConfigurationException {}

/**
 * An upsert may land on a row of another subject, whose key would not open the new values. Where the conflict does
 * not rule that out, the rows in its way are read first, and the statement itself overwrites no other subject's row.
 */
export class Upsert {
  /** What the statement should do on a conflict. */
  private readonly onUpdate: OnUpdate;
  /** The unique keys through which a row can be hit. */
  private readonly keys: Column[][];
  /** Those of them through which it can be another subject's. */
  private readonly riskyKeys: Column[][];
  /** The overwritten fields, if the statement should skip a row in which nothing changes. */
  private readonly compared: readonly ProtectedColumn[];

  constructor(
    private readonly statement: InsertStatement,
    private readonly given: OnUpdate,
  ) {
    const { metadata, columns, subjectColumns } = statement.entity;
    const named = (name: string): Column | undefined => metadata.findColumnWithDatabaseName(name);
    const indexOf = (name: string): string | undefined =>
      columns.find(({ column }) => column.databaseName === name)?.index?.column.databaseName;
    const isEncrypted = (name: string): boolean => columns.some(({ column }) => column.databaseName === name);
    const isSubject = (name: string): boolean =>
      subjectColumns.some(({ databaseName }) => databaseName === name);
    if (given.columns?.some((name) => isEncrypted(name) || isSubject(name))) {
      throw refused(
        metadata.name,
        'has encrypted columns, which orUpdate({ columns }) would fill from clear parameters. Pass an array of column names.',
      );
    }

    refuseSplitRetention(columns, given);

    const conflict = Array.isArray(given.conflict)
      ? given.conflict.map((name) => indexOf(name) ?? name)
      : given.conflict;
    const unindexed = Array.isArray(conflict) ? conflict.find(isEncrypted) : undefined;
    if (unindexed)
      throw refused(
        `${metadata.name}.${unindexed}`,
        'is encrypted, so it never conflicts. Add @BlindIndex() and a unique constraint.',
      );
    const isDerived = (name: string): boolean =>
      columns.some(({ indexes }) => indexes.some((index) => index.name === name));
    let overwrite = given.overwrite
      ?.filter((name) => !isDerived(name))
      .flatMap((name) => [
        name,
        ...(columns.find((field) => field.name === name)?.indexes ?? []).map((index) => index.name),
      ]);

    // MySQL ignores the conflict target, and takes any unique key.
    const target = Array.isArray(conflict)
      ? conflict.flatMap((name) => named(name) ?? [])
      : metadata.uniques.find(({ name }) => name === conflict)?.columns;
    this.keys = target && !isMysql(metadata.connection) ? [target] : uniqueKeysOf(metadata);
    const overwrites = !statement.builder.expressionMap.onIgnore || isMysql(metadata.connection);
    const matters = overwrites && overwrite?.some((name) => isEncrypted(name) || isSubject(name));
    const settlesSubjects = (key: readonly Column[]): boolean =>
      subjectColumns.every((column) => key.includes(column) && hasOneSpelling(column));
    this.riskyKeys = matters ? this.keys.filter((key) => !settlesSubjects(key)) : [];
    if (this.riskyKeys.length > 0) overwrite = overwrite?.filter((name) => !isSubject(name));
    this.onUpdate = { ...given, conflict, overwrite };
    const skips = given.skipUpdateIfNoValuesChanged && isPostgres(metadata.connection);
    this.compared = skips ? columns.filter(({ name }) => overwrite?.includes(name)) : [];
  }

  /** Whether a conflict in this column is an error, and not what the statement waits for. */
  ignores(column: Column): boolean {
    const { onIgnore } = this.statement.builder.expressionMap;
    return !onIgnore && Array.isArray(this.given.conflict) && !this.keys.flat().includes(column);
  }

  /** Whether a row that it meets would be given the next id of this generated column. */
  overwritesFromDatabase({ databaseName }: Column): boolean {
    return this.riskyKeys.length > 0 && Boolean(this.given.overwrite?.includes(databaseName));
  }

  async send(
    rows: readonly NewRow[],
    given: Cells,
    runner: QueryRunner,
    isRetry: boolean,
  ): Promise<InsertResult> {
    const { statement, onUpdate } = this;
    // Locking a row that is not there makes MySQL deadlock. After a lost race it is there, and only a lock shows it.
    const conflicts = await this.conflictsOf(rows, given, runner, isRetry && isMysql(runner.connection));
    const cells = rows.map((row, at) => {
      const { stored, earlier } = conflicts[at];
      const others = stored.map(storedSubjectsIn);
      if (earlier) others.push(statement.subjectsOf(earlier));
      if (others.length === 0 || this.riskyKeys.length === 0) return given[at];
      // A row with no id of its own takes that of the row which it meets.
      for (const column of row.chosen.keys()) row.chosen.set(column, others[0](column));
      const other = this.otherSubjectIn(others, row);
      if (other) throw new ConfigurationException(ErrorCode.RefusedQuery, this.otherSubjectMessage(other));
      return row.chosen.size > 0 ? statement.withSubjectsOf(row, given[at]) : given[at];
    });

    const builder = statement.build(rows, await this.encrypt(cells, conflicts), runner);
    // TypeORM adds to the list of conditions whenever it renders the statement.
    builder.expressionMap.onUpdate = {
      ...onUpdate,
      overwriteCondition: onUpdate.overwriteCondition?.slice(),
    };
    if (!this.guard(builder, rows)) return statement.execute(builder);
    const lostRace = (column = statement.entity.subjectColumns[0]): Error =>
      new LostRaceException(ErrorCode.RefusedQuery, this.otherSubjectMessage(column));
    const write = async (sender: QueryRunner): Promise<InsertResult> => {
      const result = await statement.execute(builder.setQueryRunner(sender)).catch((error: unknown) => {
        throw isFailedCondition(error) ? lostRace() : error;
      });
      if (!isPostgres(runner.connection) || (result.raw as unknown[]).length === rows.length) return result;
      for (const [at, { stored }] of (await this.conflictsOf(rows, given, sender, false)).entries()) {
        const other = this.otherSubjectIn(stored.map(storedSubjectsIn), rows[at]);
        if (other) throw lostRace(other);
      }
      return result;
    };
    // PostgreSQL writes the other rows while it passes one over. Outside a transaction, they can be taken back.
    const canTakeBack = isPostgres(runner.connection) && rows.length > 1 && !runner.isTransactionActive;
    const mayBeRefused = rows.some(({ chosen }) => chosen.size < statement.entity.subjectColumns.length);
    return canTakeBack && mayBeRefused ? asOneWrite(runner, write, { undo: () => undefined }) : write(runner);
  }

  private conflictsOf(
    rows: readonly NewRow[],
    cells: Cells,
    runner: QueryRunner,
    locks: boolean,
  ): Promise<Conflict[]> {
    const { statement, compared } = this;
    const keys = compared.length > 0 ? this.keys : this.riskyKeys;
    const selected = [...statement.entity.subjectColumns, ...compared.map(({ column }) => column)];
    const predicate = isPostgres(runner.connection) ? this.onUpdate.indexPredicate : undefined;
    return conflictsOf(statement, rows, cells, { keys, selected, predicate, locks }, runner);
  }

  /** Two ciphertexts of one value differ. So a value that is to count as unchanged is sent as it is stored. */
  private async encrypt(cells: Cells, conflicts: readonly Conflict[]): Promise<RawValues[]> {
    const { codec } = this.statement;
    const pairs = conflicts.flatMap(({ stored: [row] }, at) =>
      row
        ? cells[at].filter(({ field }) => this.compared.includes(field)).map((cell) => ({ cell, row, at }))
        : [],
    );
    const areStored = await codec.areStored(pairs);
    const raw = await rawValuesOf(codec, cells);
    for (const { cell, row, at } of pairs.filter((_pair, index) => areStored[index])) {
      const { field } = cell;
      if (row[field.name] !== null)
        raw[at].set(field.column, field.toStored(field.fromStored(row[field.name])));
    }
    return raw;
  }

  /** Keeps the statement from overwriting another subject's row. False if it needs no such condition. */
  private guard(builder: InsertBuilder, rows: readonly NewRow[]): boolean {
    const { statement } = this;
    if (this.riskyKeys.length === 0 || !this.onUpdate.overwrite?.length) return false;
    const sql = new TableSql(statement.entity.metadata);
    const conditions = statement.entity.subjectColumns.flatMap((column) => {
      const ids = rows.map((row) => statement.subjectsOf(row)(column)).filter((id) => id != null);
      const [stored, offered] = sidesOf(builder, sql, column);
      const areUuids = !column.transformer && ids.every((id) => typeof id === 'string' && UUID.test(id));
      return ids.length > 0 ? `(${offered} IS NULL OR ${sql.spelledAlike(stored, offered, areUuids)})` : [];
    });
    if (conditions.length > 0) overwriteOnlyIf(builder, sql, conditions.join(' AND '));
    return conditions.length > 0;
  }

  private otherSubjectIn(others: readonly SubjectOf[], row: NewRow): Column | undefined {
    const { codec, entity } = this.statement;
    return entity.subjectColumns.find((column) => {
      const id = this.statement.subjectsOf(row)(column);
      return (
        id !== undefined &&
        others.some((other) => !codec.isSameSubject(other(column), id, column.propertyPath))
      );
    });
  }

  private otherSubjectMessage({ propertyPath }: Column): string {
    return (
      `${this.statement.entity.metadata.name}.${propertyPath} differs in the row that the upsert conflicts with, ` +
      'and its data is under that key. Use save() or update() to change a subject.'
    );
  }
}

/** A value's key depends on its date, so the row that an upsert meets must get both or neither. */
function refuseSplitRetention(
  fields: readonly ProtectedColumn[],
  { overwrite, columns, conflict }: OnUpdate,
): void {
  const isOverwritten = (name: string): boolean => Boolean((overwrite ?? columns)?.includes(name));
  const isEqualInBoth = (name: string): boolean => Array.isArray(conflict) && conflict.includes(name);
  for (const { name, label, dates = [] } of fields) {
    const date = dates.find(
      (date) => isOverwritten(date.name) !== isOverwritten(name) && !isEqualInBoth(date.name),
    );
    if (date)
      throw refused(
        label,
        `is kept from ${date.property}, and the upsert would overwrite only one of the two. Give both, or use save() or update().`,
      );
  }
}
