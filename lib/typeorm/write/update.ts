import { isDeepStrictEqual } from 'node:util';
import type { QueryRunner, UpdateResult } from 'typeorm';
import { refused } from '../errors';
import { uniqueKeysOf } from '../model/column-checks';
import type { ProtectedEntity } from '../model/protected-entity';
import { hasOneSpelling } from '../model/subject-spelling';
import { storedSubjectsIn } from '../model/subject-values';
import type { Protection } from '../protection';
import { marksFor, MOST_PARAMETERS, RowBatch } from '../row-batch';
import type { Column, Row, UpdateBuilder } from '../seam/internals';
import { selectMatching } from '../seam/matched-rows';
import { markFor } from '../seam/own-sql';
import { isMysql, isSqlite, TableSql } from '../sql';
import { asOneWrite } from '../transactions';
import { approvedClone } from './approved';
import { isNull, type RawValues, rawValuesOf } from './encrypt-cells';
import { namedRowOf } from './named-row';
import { UpdateValues } from './update-values';
import { assignFirst, copyValueSet, dropCiphertext, replaceProtected } from './value-sets';

const MOST_ROUNDS = 10;
/** Conditions with these may choose other rows each time that they run, as those of a job queue do. */
const UNREPEATABLE = /\b(limit|fetch|tablesample|rand|random)\b/i;

/**
 * One update of a protected entity, as TypeORM's own statement with other values. If that statement does not say
 * whose row it changes, the matching rows are read first, and it then gives each its own subject's ciphertext.
 */
export class ProtectedUpdate {
  private readonly values: UpdateValues;
  private total?: UpdateResult;

  constructor(
    private readonly protection: Protection,
    private readonly entity: ProtectedEntity,
    private readonly builder: UpdateBuilder,
    private readonly runner: QueryRunner,
    private readonly execute: (builder: UpdateBuilder) => Promise<UpdateResult>,
  ) {
    this.values = new UpdateValues(protection, entity, builder.expressionMap.valuesSet as Row);
  }

  async run(): Promise<UpdateResult> {
    const { values, runner } = this;
    const { codec } = this.protection;
    const named = namedRowOf(this.entity, this.builder, values);
    const cells = values.cellsFor(named?.subjects ?? ((): undefined => undefined));
    const keyed = cells.filter((cell) => !isNull(cell));
    if (keyed.length === 0 && values.newSubjects.size === 0)
      return this.send(this.statementWith((await rawValuesOf(codec, [cells]))[0], runner));

    // The row may not exist. Then no key must be made for it, and an erased subject is no reason to fail.
    if (named && (await codec.hasKeysFor(keyed))) {
      const statement = this.statementWith((await rawValuesOf(codec, [cells]))[0], runner);
      if (named.exactly) restrict(statement, named.exactly.condition, named.exactly.sql);
      const result = await this.send(statement);
      if (!named.exactly || result.affected) return result;
    }
    await this.updateMatching();
    return this.total as UpdateResult;
  }

  /** The columns that decide which ciphertext a row gets, and that can change after the row was read. */
  private get guarded(): Column[] {
    return [
      ...this.entity.subjectColumns.filter((column) => !column.isPrimary || !hasOneSpelling(column)),
      ...this.values.movable.map(({ column }) => column),
    ];
  }

  private async updateMatching(): Promise<void> {
    const { entity, runner, values, guarded } = this;
    const { metadata } = entity;
    const sql = new TableSql(metadata);
    const [select, parameters] = selectMatching(
      this.builder,
      sql,
      sql.selections([...metadata.primaryColumns, ...guarded], marksFor(sql, guarded)),
    );
    const read = async (lock: string, reader = runner): Promise<Row[]> =>
      (await reader.query(select + lock, parameters, true)).records as Row[];
    const batchesOf = async (rows: readonly Row[]): Promise<RowBatch[]> =>
      RowBatch.split(metadata, await values.changesOf(rows), guarded);

    const isRepeatable = isSqlite(runner.connection) || !UNREPEATABLE.test(select.replace(/ LIMIT \d+$/, ''));
    if (isRepeatable) {
      // In a transaction, a plain read of MySQL's sees an older state than its update does.
      const lock = isMysql(runner.connection) && runner.isTransactionActive ? sql.lock() : '';
      const batches = await batchesOf(await read(lock));
      if (batches.length <= 1 && parameters.length <= MOST_PARAMETERS)
        return this.sendUntilDone(batches, runner, true, () => read(lock));
    }

    // Here the conditions run once, and lock their rows. The statements then name those rows alone.
    const isUnique = (column: Column): boolean => uniqueKeysOf(metadata).some((key) => key.includes(column));
    const changesUniqueKey =
      metadata.columns.some((column) => isUnique(column) && values.sets(column)) ||
      entity.columns.some(({ column, index }) => index?.isUnique && values.sets(column));
    await asOneWrite(
      runner,
      async (own) => {
        const readLocked = (): Promise<Row[]> => read(sql.lock(changesUniqueKey), own);
        await this.sendUntilDone(await batchesOf(await readLocked()), own, false, readLocked);
      },
      { needsSavepoint: true, undo: (cause) => this.reportHalfDone(cause) },
    );
  }

  /** A statement passes over a row whose subject has changed since it was read. Such a row is done again. */
  private async sendUntilDone(
    first: readonly RowBatch[],
    runner: QueryRunner,
    keepsConditions: boolean,
    readAgain: () => Promise<Row[]>,
  ): Promise<void> {
    const { metadata } = this.entity;
    let batches = first.length > 0 ? first : [new RowBatch(metadata, [], [])];
    for (let round = 0; round < MOST_ROUNDS; round++) {
      const rows = batches.flatMap(({ changes }) => changes.map(({ row }) => row));
      let affected = 0;
      for (const batch of batches) {
        const result = await this.send(this.statementFor(batch, runner, keepsConditions));
        affected += result.affected ?? batch.changes.length;
        this.addToTotal(result);
      }
      if (affected >= rows.length) return;
      const missed = this.missedAmong(rows, await readAgain(), affected > 0);
      if (missed.length === 0) return;
      batches = RowBatch.split(metadata, await this.values.changesOf(missed), this.guarded);
    }
    throw refused(metadata.name, 'has rows whose subject kept changing during the update. Try again.');
  }

  /** The rows that still match and have changed, leaving out those that the update itself has moved. */
  private missedAmong(before: readonly Row[], now: readonly Row[], wroteAny: boolean): Row[] {
    const { primaryColumns } = this.entity.metadata;
    const keyIn = (row: Row): string =>
      JSON.stringify(primaryColumns.map(({ databaseName }) => row[databaseName]));
    const earlier = new Map(before.map((row) => [keyIn(row), row]));
    const isSettled = (row: Row): boolean => this.values.changedSubjects(storedSubjectsIn(row)).length === 0;
    return now.filter((row) => {
      const old = earlier.get(keyIn(row));
      if (!old) return !this.total?.affected;
      return !isDeepStrictEqual(old, row) && !(wroteAny && !isSettled(old) && isSettled(row));
    });
  }

  private statementFor(batch: RowBatch, runner: QueryRunner, keepsConditions: boolean): UpdateBuilder {
    const statement = approvedClone(this.builder, runner, {});
    const raw: RawValues = new Map();
    // With no row to change, the statement is still sent, for its errors and its statement triggers.
    if (batch.changes.length === 0)
      for (const { field } of this.values.cellsFor(() => undefined)) raw.set(field.column, null);
    for (const [column, given] of batch.assignments()) {
      const mark = 'value' in given ? undefined : markFor(statement, given.expression, batch.sql.parameters);
      raw.set(column, 'value' in given ? given.value : (): unknown => mark);
    }
    statement.expressionMap.valuesSet = this.valueSetWith(raw);
    const { expressionMap } = statement;
    const { primaryColumns } = this.entity.metadata;
    // The expressions find their row by its primary key, so they must come before a change of it.
    if (primaryColumns.some((column) => this.values.sets(column)))
      for (const column of raw.keys()) assignFirst(expressionMap.valuesSet as Row, column);
    if (!keepsConditions) expressionMap.wheres = [];
    restrict(statement, batch.condition(), batch.sql);
    return statement;
  }

  private statementWith(raw: RawValues, runner: QueryRunner): UpdateBuilder {
    return approvedClone(this.builder, runner, this.valueSetWith(raw));
  }

  private valueSetWith(raw: RawValues): Row {
    return replaceProtected(this.entity, copyValueSet(this.entity.metadata, this.values.given, false), raw);
  }

  private async send(statement: UpdateBuilder): Promise<UpdateResult> {
    const { entity, runner } = this;
    const { metadata } = entity;
    // TypeORM merges what the database returns into these, and that may be ciphertext.
    const targets = statement.expressionMap.whereEntities;
    const standIns = targets.map((target) => metadata.getEntityIdMap(target) as Row);
    statement.expressionMap.whereEntities = standIns;
    const result = await this.execute(statement);
    if (result.generatedMaps.length === 0) return result;
    for (const generated of [...result.generatedMaps, ...standIns]) dropCiphertext(entity, generated);
    targets.forEach((target, at) => runner.manager.merge(metadata.target, target, standIns[at]));
    return result;
  }

  private addToTotal(result: UpdateResult): void {
    const { total } = this;
    this.total ??= result;
    if (!total) return;
    if (Array.isArray(total.raw)) total.raw = total.raw.concat(result.raw);
    total.affected = (total.affected ?? 0) + (result.affected ?? 0);
    if (result.generatedMaps.length > 0) total.generatedMaps = result.generatedMaps;
  }

  private reportHalfDone(cause: unknown): void {
    if (!this.total?.affected) return;
    const problem =
      `had ${this.total.affected} rows updated before the update failed. They were not rolled back, since other ` +
      'calls wrote on the same connection meanwhile. Roll the transaction back, or repeat the update.';
    throw Object.assign(refused(this.entity.metadata.name, problem), { cause });
  }
}

function restrict(statement: UpdateBuilder, condition: string, { parameters }: TableSql): void {
  const { expressionMap } = statement;
  const mark = markFor(statement, condition, parameters);
  const earlier = expressionMap.extraAppendedAndWhereCondition;
  expressionMap.extraAppendedAndWhereCondition = earlier ? `(${earlier}) AND ${mark}` : mark;
}
