import { isUint8Array } from 'node:util/types';
import type { EntityMetadata, QueryRunner } from 'typeorm';
import { asBuffer } from '../support/values';
import { isBinaryColumn, typeOf } from './model/column-types';
import type { Column, Row } from './seam/internals';
import { isMysql, TableSql } from './sql';

/** A row as it was selected, with its primary key, and the raw values that it should get. */
export interface RowChange {
  readonly row: Row;
  readonly values: ReadonlyMap<Column, unknown>;
}

const KEY = 'gdpr_key';
const STATE = 'gdpr_state';

/** A CASE is searched from its start for each row, so its cost grows with the square of this. */
const MOST_CASES = 1000;
const MOST_LOOKUPS = 10_000;
/** About half of what SQLite takes. The rest is for the application's own conditions. */
export const MOST_PARAMETERS = 16_000;
/** MySQL's drivers put the values into the statement, which must fit in one packet. */
const MOST_MYSQL_BYTES = 3 * 2 ** 20;
const MOST_BYTES = 64 * 2 ** 20;

/** What to select beside the primary key, so that a batch can find the rows again and tell if `guarded` has changed. */
export function marksFor(sql: TableSql, guarded: readonly Column[]): string[] {
  const hasLookups = sql.dataSource.options.type === 'postgres';
  return [
    ...(hasLookups ? [`${sql.fingerprint(sql.metadata.primaryColumns)} AS ${KEY}`] : []),
    ...(guarded.length > 0 ? [`${sql.fingerprint(guarded)} AS ${STATE}`] : []),
  ];
}

export function withoutMarks(row: Row): Row {
  return Object.fromEntries(Object.entries(row).filter(([name]) => name !== KEY && name !== STATE));
}

/**
 * The parts of one UPDATE that gives each row values of its own. It passes over a row whose guarded columns have
 * changed since they were selected, so nothing has to be locked in between.
 */
export class RowBatch {
  readonly sql: TableSql;

  constructor(
    metadata: EntityMetadata,
    readonly changes: readonly RowChange[],
    private readonly guarded: readonly Column[],
  ) {
    this.sql = new TableSql(metadata);
  }

  /** As few batches as the database's limits allow. */
  static split(
    metadata: EntityMetadata,
    changes: readonly RowChange[],
    guarded: readonly Column[],
  ): RowBatch[] {
    const mostBytes = isMysql(metadata.connection) ? MOST_MYSQL_BYTES : MOST_BYTES;
    const keyWidth = metadata.primaryColumns.length;
    const batches: RowChange[][] = [];
    let filled = Infinity;
    for (const change of changes) {
      const { row, values } = change;
      let bytes = sizeOf(row[STATE]);
      for (const value of values.values()) bytes += sizeOf(value) + 100 * keyWidth;
      const parameters = KEY in row ? keyWidth : (values.size + 2) * (keyWidth + 1);
      const share = Math.max(
        1 / (KEY in row ? MOST_LOOKUPS : MOST_CASES),
        bytes / mostBytes,
        isMysql(metadata.connection) ? 0 : parameters / MOST_PARAMETERS,
      );
      // The margin is for rounding.
      if (filled + share > 1.000_001) {
        batches.push([]);
        filled = 0;
      }
      filled += share;
      batches[batches.length - 1].push(change);
    }
    return batches.map((batch) => new RowBatch(metadata, batch, guarded));
  }

  /** The columns that are written, each with its value if all rows get the same one, or else with SQL. */
  assignments(): Map<Column, { value: unknown } | { expression: string }> {
    const { changes, sql } = this;
    const assignments = new Map<Column, { value: unknown } | { expression: string }>();
    for (const change of changes) {
      for (const [column, value] of change.values) {
        if (assignments.has(column)) continue;
        const isShared = changes.every(({ values }) => values.get(column) === value);
        const own = changes.filter(({ values }) => values.has(column));
        if (isShared) assignments.set(column, { value });
        else if (KEY in change.row) assignments.set(column, { expression: this.lookUpColumn(column, own) });
        else {
          const expression = this.cases(
            own,
            ({ values }) => sql.stored(column, values.get(column)),
            sql.name(column),
          );
          assignments.set(column, { expression });
        }
      }
    }
    return assignments;
  }

  condition(): string {
    const { changes, guarded, sql } = this;
    const among = sql.among(
      sql.metadata.primaryColumns,
      changes.map(({ row }) => row),
    );
    if (guarded.length === 0 || changes.length === 0) return among;
    const first = changes[0].row;
    let expected: string;
    if (changes.every(({ row }) => row[STATE] === first[STATE])) expected = sql.bind(first[STATE]);
    else if (KEY in first) expected = `(${this.table(changes, ({ row }) => row[STATE])} ->> ${this.key})`;
    else expected = this.cases(changes, ({ row }) => sql.bind(row[STATE]), 'NULL');
    return `${among} AND ${sql.fingerprint(guarded)} = ${expected}`;
  }

  /** Sends the batch by itself, unseen by listeners, versions and time stamps. It returns how many rows it wrote. */
  async run(runner: QueryRunner): Promise<number> {
    const { sql } = this;
    const expressions = [...this.assignments()].map(
      ([column, given]) =>
        [column, 'value' in given ? sql.stored(column, given.value) : given.expression] as const,
    );
    return (await sql.run(runner, sql.update(new Map(expressions), this.condition()))).affected;
  }

  private get key(): string {
    return this.sql.fingerprint(this.sql.metadata.primaryColumns);
  }

  private cases(
    changes: readonly RowChange[],
    resultOf: (change: RowChange) => string,
    otherwise: string,
  ): string {
    const { sql } = this;
    const cases = changes.map(
      (change) => `WHEN ${sql.matches(sql.metadata.primaryColumns, change.row)} THEN ${resultOf(change)}`,
    );
    return `CASE ${cases.join(' ')} ELSE ${otherwise} END`;
  }

  /** PostgreSQL finds a key in a JSON object by bisection, and the whole object is one parameter. */
  private table(changes: readonly RowChange[], valueOf: (change: RowChange) => unknown): string {
    const entries = changes.map(
      (change) => `${JSON.stringify(change.row[KEY])}:${JSON.stringify(valueOf(change))}`,
    );
    return `CAST(${this.sql.bind(`{${entries.join(',')}}`)} AS JSONB)`;
  }

  private lookUpColumn(column: Column, own: readonly RowChange[]): string {
    const table = this.table(own, ({ values }) => postgresTextOf(values.get(column)));
    const base = isBinaryColumn(column)
      ? 'BYTEA'
      : /^(jsonb?|smallint)$/.test(typeOf(column))
        ? typeOf(column)
        : 'TEXT';
    const value = `CAST(${table} ->> ${this.key} AS ${base.toUpperCase()}${column.isArray ? '[]' : ''})`;
    return own.length === this.changes.length
      ? value
      : `CASE WHEN ${table} -> ${this.key} IS NULL THEN ${this.sql.name(column)} ELSE ${value} END`;
  }
}

function sizeOf(value: unknown): number {
  if (Array.isArray(value)) return value.reduce((sum: number, member) => sum + sizeOf(member), 0);
  // Bytes travel as hexadecimal.
  return isUint8Array(value) ? 2 * value.length : typeof value === 'string' ? Buffer.byteLength(value) : 0;
}

/** A string, a number, bytes or an array of them, as PostgreSQL reads it from text. */
function postgresTextOf(value: unknown): string | null {
  if (isUint8Array(value)) return `\\x${asBuffer(value).toString('hex')}`;
  if (!Array.isArray(value)) return (value as string | number | undefined)?.toString() ?? null;
  const members = value.map((member) => {
    const text = postgresTextOf(member);
    return text === null || Array.isArray(member) ? (text ?? 'NULL') : `"${text.replace(/["\\]/g, '\\$&')}"`;
  });
  return `{${members.join(',')}}`;
}
