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
import { checkingFirst, TableWatch } from '../seam/table-watch';
import { isMysql, isSqlite, TableSql } from '../sql';
import { asOneWrite } from '../transactions';
import { approvedClone } from './approved';
import { isNull, type RawValues, rawValuesOf } from './encrypt-cells';
import { namedRowOf } from './named-row';
import { inTurn } from './turns';
import { UpdateValues } from './update-values';
import { assignFirst, copyValueSet, dropCiphertext, replaceProtected } from './value-sets';

const MOST_ROUNDS = 10;
/** Conditions with these may choose other rows each time that they run, as those of a job queue do. */
const UNREPEATABLE = /\b(limit|fetch|tablesample|rand|random)\b/i;
const SKIP_LOCKED = /\bskip\s+locked\b/i;

/** Stops a statement whose rows were read before another call on the connection wrote to their table. */
class StaleReadException extends Error {}

/** The rows that matched, and their new values. */
interface Match {
  readonly rows: readonly Row[];
  readonly batches: readonly RowBatch[];
  /** The watch's count when the rows were read. */
  readonly writes: number;
}

/**
 * One update of a protected entity, as TypeORM's own statement with other values. If that statement does not say
 * whose row it changes, the matching rows are read first, and it then gives each its own subject's ciphertext.
 */
export class ProtectedUpdate {
  private readonly values: UpdateValues;
  private readonly beganInTransaction: boolean;
  private total?: UpdateResult;

  constructor(
    private readonly protection: Protection,
    private readonly entity: ProtectedEntity,
    private readonly builder: UpdateBuilder,
    private readonly runner: QueryRunner,
    private readonly execute: (builder: UpdateBuilder) => Promise<UpdateResult>,
  ) {
    this.values = new UpdateValues(protection, entity, builder.expressionMap.valuesSet as Row);
    this.beganInTransaction = runner.isTransactionActive;
  }

  async run(): Promise<UpdateResult> {
    const { values, runner } = this;
    const { codec } = this.protection;
    const named = namedRowOf(this.entity, this.builder, values);
    const cells = values.cellsFor(named?.subjects ?? ((): undefined => undefined));
    const keyed = cells.filter((cell) => !isNull(cell));
    if (keyed.length === 0 && values.newSubjects.size + values.movable.length === 0)
      return this.send(this.statementWith((await rawValuesOf(codec, [cells]))[0], runner));

    // The row may not exist. Then no key must be made for it, and an erased subject is no reason to fail.
    if (named && (await codec.hasKeysFor(keyed))) {
      const statement = this.statementWith((await rawValuesOf(codec, [cells]))[0], runner);
      if (named.exactly) restrict(statement, named.exactly.condition, named.exactly.sql);
      const result = await this.send(statement);
      if (!named.exactly || result.affected) return result;
    }
    const { tableName, tablePath } = this.entity.metadata;
    const watch = new TableWatch(runner, tableName);
    await inTurn(runner, tablePath, () => this.updateMatching(watch)).finally(() => watch.stop());
    return this.total as UpdateResult;
  }

  /** The columns that decide which ciphertext a row gets, and that can change after the row was read. */
  private get guarded(): Column[] {
    return [
      ...this.entity.subjectColumns.filter((column) => !column.isPrimary || !hasOneSpelling(column)),
      ...this.values.movable.map(({ column }) => column),
      ...this.values.storedDates,
    ];
  }

  private async updateMatching(watch: TableWatch): Promise<void> {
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
    this.refuseAfterRollback(watch);
    // MySQL locks every row that it scans. Held while keys are fetched, such locks make other claims skip free rows.
    if (isMysql(runner.connection) && !runner.isTransactionActive && SKIP_LOCKED.test(select))
      throw refused(
        metadata.name,
        'is read and locked before this update, so with SKIP LOCKED other updates would miss free rows. ' +
          'Remove SKIP LOCKED, or use a transaction and try again when no row is affected.',
      );

    const isRepeatable = isSqlite(runner.connection) || !UNREPEATABLE.test(select.replace(/ LIMIT \d+$/, ''));
    if (isRepeatable) {
      // In a transaction, a plain read of MySQL's sees an older state than its update does.
      const lock = isMysql(runner.connection) && runner.isTransactionActive ? sql.lock() : '';
      const match = await this.match(watch, () => read(lock));
      if (match.batches.length <= 1 && parameters.length <= MOST_PARAMETERS)
        return this.sendWhenCurrent(match, watch, runner, true, () => read(lock));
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
        await this.sendWhenCurrent(await this.match(watch, readLocked), watch, own, false, readLocked);
      },
      { needsSavepoint: true, undo: (cause) => this.reportHalfDone(cause) },
    );
  }

  private async match(watch: TableWatch, read: () => Promise<Row[]>, earlier?: Match): Promise<Match> {
    const { writes } = watch;
    const rows = await read();
    if (earlier && isDeepStrictEqual(rows, earlier.rows)) return { ...earlier, writes };
    const changes = await this.values.changesOf(rows);
    return { rows, writes, batches: RowBatch.split(this.entity.metadata, changes, this.guarded) };
  }

  /** If another call on the connection has written to the table since the rows were read, they are read again. */
  private async sendWhenCurrent(
    first: Match,
    watch: TableWatch,
    runner: QueryRunner,
    keepsConditions: boolean,
    read: () => Promise<Row[]>,
  ): Promise<void> {
    let match = first;
    let isSteady = false;
    for (let round = 1; round <= MOST_ROUNDS; round++) {
      // A connection may never fall quiet. The last try goes ahead if its statement checks the rows, or they stayed.
      const goesAhead = round === MOST_ROUNDS && (keepsConditions || isSteady);
      const { writes, batches } = match;
      const checked = checkingFirst(runner, () => {
        this.refuseAfterRollback(watch);
        if (!this.total && !goesAhead && watch.writes !== writes) throw new StaleReadException();
      });
      try {
        return await this.sendUntilDone(batches, checked, keepsConditions, read);
      } catch (error) {
        if (!(error instanceof StaleReadException)) throw error;
      }
      match = await this.match(watch, read, match);
      isSteady = match.batches === batches;
    }
    throw refused(
      this.entity.metadata.name,
      'kept being changed by other calls on the same connection. Await them before this update.',
    );
  }

  /** An update that waited for its turn or its keys must not outlive its transaction, and be committed alone. */
  private refuseAfterRollback({ sawRollback }: TableWatch): void {
    if (this.beganInTransaction && sawRollback)
      throw refused(
        this.entity.metadata.name,
        'was not updated, since the transaction was rolled back while the update waited. Try again.',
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
    const isSettled = (row: Row): boolean => this.values.changedColumns(storedSubjectsIn(row)).length === 0;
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
