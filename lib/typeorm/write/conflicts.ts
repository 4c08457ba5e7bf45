import type { QueryRunner } from 'typeorm';
import type { Cell } from '../../core/spi';
import { chunksOf } from '../../support/values';
import { refused } from '../errors';
import type { ProtectedColumn } from '../model/protected-entity';
import type { Column, Row } from '../seam/internals';
import { TableSql } from '../sql';
import { blindTokenOf } from './encrypt-cells';
import type { InsertStatement, NewRow } from './insert-statement';

const ROWS_PER_LOOKUP = 1000;

/** What a row of an upsert would meet. */
export interface Conflict {
  /** The stored rows that have one of its unique keys. */
  readonly stored: Row[];
  /** An earlier row of the same upsert that has one of them. */
  earlier?: NewRow;
}

export interface ConflictSearch {
  readonly keys: readonly (readonly Column[])[];
  readonly selected: readonly Column[];
  /** The condition of a partial unique index. */
  readonly predicate?: string;
  readonly locks: boolean;
}

/** The database compares the keys, since only it knows which spellings its collations take for the same. */
export async function conflictsOf(
  statement: InsertStatement,
  rows: readonly NewRow[],
  cells: readonly Cell<ProtectedColumn>[][],
  { keys, selected, predicate, locks }: ConflictSearch,
  runner: QueryRunner,
): Promise<Conflict[]> {
  const conflicts = rows.map((): Conflict => ({ stored: [] }));
  for (const key of keys) {
    const sought = new Map<string, { at: number; values: Row }>();
    rows.forEach((row, at) => {
      const values = valuesOf(statement, key, row, cells[at]);
      if (!values) return;
      const text = JSON.stringify(values, (_name, value: unknown) =>
        typeof value === 'bigint' ? String(value) : value,
      );
      const first = sought.get(text);
      if (first) conflicts[at].earlier ??= rows[first.at];
      else sought.set(text, { at, values });
    });
    await statement.codec.tokens.beforeWriting();
    for (const some of chunksOf([...sought.values()], ROWS_PER_LOOKUP)) {
      const sql = new TableSql(statement.entity.metadata);
      const place = `CASE ${some.map(({ at, values }) => `WHEN ${sql.matches(key, values)} THEN ${at}`).join(' ')} END`;
      const where =
        sql.among(
          key,
          some.map(({ values }) => values),
        ) + (predicate ? ` AND (${predicate})` : '');
      const select = `${sql.select(selected, [`${place} AS gdpr_place`])} WHERE ${where}${locks ? sql.lock() : ''}`;
      for (const row of (await sql.run(runner, select)).rows)
        conflicts[Number(row.gdpr_place)].stored.push(row);
    }
  }
  return conflicts;
}

/** `undefined` if the key cannot conflict: a part of it is NULL, or is an id that was just made. */
function valuesOf(
  statement: InsertStatement,
  key: readonly Column[],
  row: NewRow,
  cells: readonly Cell<ProtectedColumn>[],
): Row | undefined {
  const values: Row = {};
  for (const column of key) {
    const indexed = cells.find(({ field }) => field.index?.column === column);
    const value = indexed ? blindTokenOf(statement.codec, indexed) : statement.rawValueOf(row, column);
    if (typeof value === 'function') {
      throw refused(
        statement.entity.metadata.name,
        'has encrypted columns, so a unique column of an upsert cannot be set by SQL.',
      );
    }
    if (value == null || row.chosen.has(column)) return undefined;
    values[column.databaseName] = value;
  }
  return values;
}
