import { randomUUID } from 'node:crypto';
import type { InsertResult, QueryRunner } from 'typeorm';
import type { Cell, RecordCodec } from '../../core/spi';
import { retry } from '../../support/retry';
import { refused } from '../errors';
import type { ProtectedColumn, ProtectedEntity } from '../model/protected-entity';
import type { Column, InsertBuilder, Row } from '../seam/internals';
import { isPostgres } from '../sql';
import { isNull, rawValuesOf } from './encrypt-cells';
import { InsertStatement, type NewRow } from './insert-statement';
import { insertThenEncrypt } from './insert-then-encrypt';
import { isTakenId, nextIdsOf, requireIdsKept } from './next-ids';
import { LostRaceException, Upsert } from './upsert';
import { copyValueSet, dropCiphertext } from './value-sets';

const MOST_ATTEMPTS = 4;

/** One insert or upsert into a protected entity. It finds out each row's subject, which the database may generate. */
export class ProtectedInsert {
  private readonly statement: InsertStatement;
  private readonly upsert?: Upsert;
  private readonly mayConflict: boolean;
  /** The auto-increment column whose ids were taken ahead, if any. */
  private counter?: Column;

  constructor(
    codec: RecordCodec,
    private readonly entity: ProtectedEntity,
    builder: InsertBuilder,
    private readonly runner: QueryRunner,
    execute: (builder: InsertBuilder) => Promise<InsertResult>,
  ) {
    const { onUpdate, onIgnore, onConflict } = builder.expressionMap as InsertBuilder['expressionMap'] & {
      onConflict?: string;
    };
    if (onConflict && !/DO NOTHING\s*$/i.test(onConflict)) {
      throw refused(
        entity.metadata.name,
        'has encrypted columns, so onConflict() cannot be checked. Use orUpdate() or orIgnore().',
      );
    }
    this.statement = new InsertStatement(codec, entity, builder, execute);
    this.upsert = onUpdate ? new Upsert(this.statement, onUpdate) : undefined;
    this.mayConflict = Boolean(onUpdate || onIgnore || onConflict);
  }

  async run(valueSets: readonly Row[]): Promise<InsertResult> {
    const { entity, runner } = this;
    const { metadata } = entity;
    const copies = valueSets.map((valueSet) => copyValueSet(metadata, valueSet, true));
    const result = await retry(
      (attempt) =>
        this.insert(
          copies.map((given) => ({ given, chosen: new Map() })),
          attempt,
        ),
      {
        attempts: MOST_ATTEMPTS,
        firstPauseMs: 0,
        retriesError: (error) =>
          error instanceof LostRaceException ||
          (this.counter !== undefined && isTakenId(error, metadata, this.counter)),
      },
    );
    result.generatedMaps.forEach((generated, row) => {
      const hasItsDefault = (column: Column): boolean =>
        !this.mayConflict && column.getEntityValue(valueSets[row]) === undefined && !column.transformer;
      dropCiphertext(entity, generated, hasItsDefault);
      runner.manager.merge(metadata.target, valueSets[row], generated);
      result.identifiers[row] = metadata.getEntityIdMap(valueSets[row]) as Row;
    });
    return result;
  }

  private async insert(rows: readonly NewRow[], attempt: number): Promise<InsertResult> {
    const { entity, statement, runner, upsert } = this;
    this.counter = undefined;
    for (const column of entity.subjectColumns) {
      if (column.generationStrategy !== 'uuid' || !column.isInsert) continue;
      for (const row of rows)
        if (statement.subjectsOf(row)(column) === undefined) row.chosen.set(column, randomUUID());
    }
    const cells = rows.map((row) => statement.cellsOf(row));
    const awaited = this.awaitedSubjects(cells);
    if (awaited.length === 0) return this.send(rows, cells, attempt);

    const [column] = awaited;
    // On SQLite, an id that another writer took meanwhile must not pass for the conflict that the call expects.
    const tellsConflictsApart = !this.mayConflict || isPostgres(runner.connection) || upsert?.ignores(column);
    // The last attempt of a plain insert takes the way that no other writer can disturb.
    const canLookAhead =
      tellsConflictsApart &&
      !upsert?.overwritesFromDatabase(column) &&
      (this.mayConflict || attempt < MOST_ATTEMPTS - 1);
    const given = rows.map((row) => statement.subjectsOf(row)(column));
    const next =
      awaited.length === 1 && canLookAhead && (await nextIdsOf(entity.metadata, column, given, runner));
    if (next) {
      this.counter = column;
      try {
        // Ids that came with their rows are noted too, since TypeORM would guess at them on SQLite.
        for (const [at, row] of rows.entries())
          if (given[at] === undefined || !this.mayConflict) row.chosen.set(column, next.ids[at]);
        const result = await this.send(
          rows,
          rows.map((row, at) => statement.withSubjectsOf(row, cells[at])),
          attempt,
        );
        if (!this.mayConflict) requireIdsKept(column, next.ids, result);
        return result;
      } finally {
        next.release();
      }
    }
    if (!this.mayConflict) return insertThenEncrypt(statement, rows, cells, runner);
    throw refused(
      entity.metadata.name,
      'has a subject that the database generates, so a row that may conflict has no key yet. Use save(), or a UUID.',
    );
  }

  /** The subject columns that the database would fill, and whose ids some value needs for its key. */
  private awaitedSubjects(rows: readonly Cell<ProtectedColumn>[][]): Column[] {
    const lacks = (cell: Cell<ProtectedColumn>, column: Column): boolean =>
      !isNull(cell) &&
      cell.field.subjects.some(
        (subject, at) => subject.column === column && cell.subjectIds[at] === undefined,
      );
    return this.entity.subjectColumns.filter(
      (column) => isMadeByDatabase(column) && rows.some((cells) => cells.some((cell) => lacks(cell, column))),
    );
  }

  private async send(
    rows: readonly NewRow[],
    cells: Cell<ProtectedColumn>[][],
    attempt: number,
  ): Promise<InsertResult> {
    const { statement, runner, upsert } = this;
    if (upsert) return upsert.send(rows, cells, runner, attempt > 0);
    const areNew = rows.every(({ chosen }) => chosen.size === this.entity.subjectColumns.length);
    return statement.execute(
      statement.build(rows, await rawValuesOf(statement.codec, cells, areNew), runner),
    );
  }
}

function isMadeByDatabase({ isGenerated, asExpression, default: fallback }: Column): boolean {
  return isGenerated || asExpression !== undefined || fallback != null;
}
