import type { InsertResult, QueryRunner } from 'typeorm';
import type { Cell, RecordCodec } from '../../core/spi';
import { chunksOf } from '../../support/values';
import { refused } from '../errors';
import type { ProtectedColumn } from '../model/protected-entity';
import { RowBatch } from '../row-batch';
import type { Column, Row } from '../seam/internals';
import { isMysql, TableSql } from '../sql';
import { asOneWrite } from '../transactions';
import { blindTokenOf, isNull, type RawValues, rawValuesOf } from './encrypt-cells';
import type { InsertStatement, NewRow } from './insert-statement';
import { setValue } from './value-sets';

/** For ids that only the insert can tell: the rows go in with placeholders, and get their ciphertext before the commit. */
export async function insertThenEncrypt(
  statement: InsertStatement,
  rows: readonly NewRow[],
  cells: readonly Cell<ProtectedColumn>[][],
  shared: QueryRunner,
): Promise<InsertResult> {
  const { codec, entity } = statement;
  const { metadata } = entity;
  await codec.tokens.load();
  const drafts = cells.map((own) => draftOf(codec, own));
  await codec.tokens.beforeWriting();
  const areNew = rows.every((row) =>
    entity.subjectColumns.every(
      (column) => column.isGenerated && statement.subjectsOf(row)(column) === undefined,
    ),
  );
  const keys: Row[] = [];
  const noteKey = (row: NewRow): void => {
    const entries = metadata.primaryColumns.map((column) => [
      column.databaseName,
      statement.rawValueOf(row, column),
    ]);
    keys.push(Object.fromEntries(entries) as Row);
  };

  const write = async (runner: QueryRunner): Promise<InsertResult> => {
    const result = await insertDrafts(statement, rows, drafts, runner, noteKey);
    const encrypted = await rawValuesOf(
      codec,
      rows.map((row, at) => statement.withSubjectsOf(row, cells[at])),
      areNew,
    );
    const changes = encrypted
      .map((values, at) => ({
        row: keys[at],
        values: new Map([...values].filter(([column, value]) => value !== drafts[at].get(column))),
      }))
      .filter(({ values }) => values.size > 0);
    for (const batch of RowBatch.split(metadata, changes, [])) {
      if ((await batch.run(runner)) === batch.changes.length) continue;
      throw refused(
        metadata.name,
        'could not be found again by its primary key after the insert. Use a UUID as its subject.',
      );
    }
    return asRequested(statement, result, encrypted);
  };
  const undo = async (): Promise<void> => {
    for (const some of chunksOf(keys, 1000)) {
      const sql = new TableSql(metadata);
      await sql.run(shared, `DELETE FROM ${sql.table} WHERE ${sql.among(metadata.primaryColumns, some)}`);
    }
  };
  return asOneWrite(shared, write, { undo });
}

/** The tokens go in at once, so that a duplicate fails the insert itself. */
function draftOf(codec: RecordCodec, cells: readonly Cell<ProtectedColumn>[]): RawValues {
  const draft: RawValues = new Map();
  for (const cell of cells) {
    const { column, index, shape } = cell.field;
    if (index) draft.set(index.column, blindTokenOf(codec, cell));
    const text = shape === 'json' ? JSON.stringify(codec.placeholder) : codec.placeholder;
    if (isNull(cell)) draft.set(column, null);
    // TypeORM reads a column with a default back, and would fail on the placeholder.
    else if (column.default === undefined)
      draft.set(column, column.isArray ? [] : shape === 'bytes' ? Buffer.from(text) : text);
  }
  return draft;
}

/** Inserts the rows, and gives each the ids that the database made for it. */
async function insertDrafts(
  statement: InsertStatement,
  rows: readonly NewRow[],
  drafts: readonly RawValues[],
  runner: QueryRunner,
  onInserted: (row: NewRow) => void,
): Promise<InsertResult> {
  const { metadata, subjectColumns } = statement.entity;
  const needed = [...new Set([...metadata.primaryColumns, ...subjectColumns])];
  const counter = metadata.columns.find(({ generationStrategy }) => generationStrategy === 'increment');
  const hasReturning = metadata.connection.driver.isReturningSqlSupported('insert');
  // MySQL gives the rows of one statement a block of ids, as long as none of them brings its own.
  const getsBlock =
    isMysql(metadata.connection) && counter && rows.every((row) => !statement.rawValueOf(row, counter));
  const size = hasReturning || getsBlock ? rows.length : 1;

  let total: InsertResult | undefined;
  for (let start = 0; start < rows.length; start += size) {
    const some = rows.slice(start, start + size);
    const builder = statement.build(some, drafts.slice(start, start + size), runner).updateEntity(true);
    const { expressionMap } = builder;
    if (typeof expressionMap.returning === 'string' && expressionMap.returning.trim() !== '*')
      expressionMap.returning += needed
        .map(({ databaseName }) => `, ${builder.escape(databaseName)}`)
        .join('');
    const result = await statement.execute(builder);
    const sent = expressionMap.valuesSet as Row[];
    const ids = !hasReturning && counter && size > 1 ? await blockOf(statement, counter, result, runner) : [];
    some.forEach((row, at) => {
      if (counter && at in ids)
        for (const target of [sent[at], result.generatedMaps[at]]) setValue(target, counter, ids[at]);
      for (const column of needed) row.chosen.set(column, column.getEntityValue(sent[at]));
      onInserted(row);
    });
    total?.generatedMaps.push(...result.generatedMaps);
    total ??= result;
  }
  return total as InsertResult;
}

/** TypeORM takes the ids to be consecutive, but a cluster counts in larger steps. */
async function blockOf(
  { entity }: InsertStatement,
  counter: Column,
  { raw, generatedMaps }: InsertResult,
  runner: QueryRunner,
): Promise<unknown[]> {
  const sql = new TableSql(entity.metadata);
  const { rows } = await sql.run(runner, 'SELECT @@auto_increment_increment AS step');
  const { insertId } = raw as { insertId: number | string };
  if (Number(rows[0].step) === 1 && typeof insertId === 'number') return [];
  return generatedMaps.map((_generated, at) => {
    const id = BigInt(insertId) + BigInt(at * Number(rows[0].step));
    return counter.type === 'bigint' ? String(id) : Number(id);
  });
}

/** Takes out what was fetched only for the keys, and puts ciphertext where placeholders were returned. */
function asRequested(
  { builder, entity }: InsertStatement,
  result: InsertResult,
  encrypted: readonly RawValues[],
): InsertResult {
  const { updateEntity, returning } = builder.expressionMap;
  if (!updateEntity) [result.identifiers, result.generatedMaps] = [[], []];
  if (!Array.isArray(result.raw)) return result;
  const rows = result.raw as Row[];
  rows.forEach((row, at) => {
    for (const [column, value] of encrypted[at]) {
      if (!(column.databaseName in row)) continue;
      const isParsed =
        /^jsonb?$/.test(String(column.type)) && !String(row[column.databaseName]).startsWith('"');
      row[column.databaseName] = isParsed && typeof value === 'string' ? JSON.parse(value) : value;
    }
  });
  if (updateEntity || typeof returning === 'string') return result;
  const names = ((returning as string[] | undefined) ?? [])
    .flatMap((path) => entity.metadata.findColumnsWithPropertyPath(path))
    .map(({ databaseName }) => databaseName);
  result.raw =
    names.length > 0 ? rows.map((row) => Object.fromEntries(names.map((name) => [name, row[name]]))) : [];
  return result;
}
