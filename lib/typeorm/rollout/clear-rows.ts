import type { QueryRunner } from 'typeorm';
import type { RecordCodec } from '../../core/spi';
import { chunksOf } from '../../support/values';
import { holdsCiphertext } from '../model/ciphertext-checks';
import type { IndexColumn, ProtectedColumn } from '../model/protected-entity';
import type { Row } from '../seam/internals';
import type { TableSql } from '../sql';
import { TableStore } from '../table-store';
import { evidentSpellingsOf, inAnyCase, lowerCasesOf, needsFolding, type Value } from './spellings';

type Holders = ReturnType<RecordCodec['tokenHoldersOf']>;

const VALUES_AT_ONCE = 1000;
const ROWS_TO_INSPECT = 5;
/** A backfill works in the order of the primary key, so one that was cut short has left the last rows clear. */
const LAST_ROWS = 1000;

/** The rows of one indexed column that are not encrypted yet, as one connection sees them. */
export class ClearRows {
  private readonly store: TableStore;
  private readonly index: IndexColumn;
  private readonly holders: Holders;

  constructor(
    codec: RecordCodec,
    private readonly field: ProtectedColumn,
    runner: QueryRunner,
  ) {
    const metadata = field.column.entityMetadata;
    this.store = new TableStore(metadata.connection, metadata, [field], runner);
    this.index = field.index as IndexColumn;
    this.holders = codec.tokenHoldersOf(this.store, field, this.index);
  }

  /** It looks where clear rows are likeliest, and reads no more of the table than a look-up may. */
  async areAnyLeft(): Promise<boolean> {
    const { metadata } = this.store;
    const lastRows = (sql: TableSql): string => {
      const key = metadata.primaryColumns.map((column) => sql.name(column));
      const order = key.map((name) => `${name} DESC`).join(', ');
      const last = `SELECT ${key.join(', ')} FROM ${sql.table} ORDER BY ${order} LIMIT ${LAST_ROWS}`;
      return `(${key.join(', ')}) IN (SELECT * FROM (${last}) gdpr_last)`;
    };
    for (const place of [(sql: TableSql): string => `${sql.name(this.index.column)} IS NULL`, lastRows]) {
      const found = await this.holders.inspect(await this.read(place, ` LIMIT ${ROWS_TO_INSPECT}`));
      if (found.some(({ cell }) => cell.findings.has('plaintext') && !cell.isGone)) return true;
    }
    return false;
  }

  /** By token, the clear values that rightly have one of the tokens. Only the application can tell those from stale ones. */
  async spellingsBehind(tokens: readonly unknown[], known: readonly Value[]): Promise<Map<unknown, Value[]>> {
    const { field, index, holders } = this;
    const spellings = new Map<unknown, Value[]>();
    const rowsWith = (name: string, list: readonly unknown[]): Row[] =>
      list.map((value) => ({ [name]: value }));
    // Leaving out what the statement finds anyway spares a common value from being read twice.
    const isNew = (sql: TableSql): string =>
      known.length > VALUES_AT_ONCE
        ? '1 = 1'
        : `NOT (${sql.among([field.column], rowsWith(field.name, known))})`;
    for (const some of chunksOf([...new Set(tokens)], VALUES_AT_ONCE)) {
      const rows = await this.read(
        (sql) => `${sql.among([index.column], rowsWith(index.name, some))} AND ${isNew(sql)}`,
      );
      for (const { row } of (await holders.inspect(rows)).filter((holder) => holders.isRightful(holder)))
        spellings.set(row[index.name], [...(spellings.get(row[index.name]) ?? []), row[field.name] as Value]);
    }
    return spellings;
  }

  /** Before these values are written, so that the unique index neither misses a clear row nor minds a stale token. */
  async align(values: readonly Value[]): Promise<void> {
    const { field, index } = this;
    const spellings = values.flatMap((value) => [value, ...evidentSpellingsOf(value, index)]);
    const lower = needsFolding(field) ? [...new Set(lowerCasesOf(spellings))] : [];
    for (const some of chunksOf(lower, VALUES_AT_ONCE)) {
      const rows = await this.read((sql) =>
        inAnyCase(field, sql.name(index.column), `LOWER(${sql.name(field.column)}) IN ${sql.tuple(some)}`),
      );
      for (const row of rows) spellings.push(row[field.name] as Value);
    }
    await this.holders.align([...new Set(spellings)]);
  }

  private read(condition: (sql: TableSql) => string, limit = ''): Promise<Row[]> {
    const { column } = this.field;
    return this.store.readWhere(
      this.field,
      (sql) => `WHERE ${condition(sql)} AND NOT (${holdsCiphertext(column, sql.name(column))})${limit}`,
    );
  }
}
