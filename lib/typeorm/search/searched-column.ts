import type { EntityMetadata } from 'typeorm';
import type { Candidates } from '../../core/spi';
import { holdsCiphertext } from '../model/ciphertext-checks';
import type { ProtectedColumn } from '../model/protected-entity';
import type { Column, Row } from '../seam/internals';
import { type RowId, RowIds } from './row-ids';
import { hasTokens } from './token-columns';

const ID = 'gdpr_id';

/** Where to look for candidates. */
export interface CandidateSource {
  readonly from: string;
  readonly conditions: readonly string[];
  /** Set if a join may repeat a row. */
  readonly mayRepeat: boolean;
  /** A locking clause, with a space before it. */
  readonly lock?: string;
  readonly run: (sql: string, parameters: Row) => Promise<Row[]>;
  readonly during: Candidates<RowId>['during'];
}

/** A searchable column under one qualifier, and the SQL that finds its candidates. */
export class SearchedColumn {
  readonly ids: RowIds;
  readonly name: string;

  constructor(
    readonly field: ProtectedColumn,
    readonly metadata: EntityMetadata,
    readonly qualifier: string,
  ) {
    this.ids = new RowIds(metadata, (column) => this.nameOf(column));
    this.name = this.nameOf(field.column);
  }

  /**
   * True for every row whose value may have all tokens of one of the lists. With no lists, that is any value. In a
   * rollout the tokens of a clear value may be stale, so it also counts if it passes `clearTest`.
   */
  mayHave(lists: readonly (readonly number[])[] | undefined, clearTest = '1 = 1'): string {
    const index = this.field.indexes.find(({ decorator }) => decorator === 'Searchable');
    const hasValue = `${this.name} IS NOT NULL`;
    if (!index || !lists) return `(${hasValue})`;
    const tests = [hasTokens(index.column, this.nameOf(index.column), lists)];
    if (this.field.rollout)
      tests.push(`(NOT (${holdsCiphertext(this.field.column, this.name)}) AND ${clearTest})`);
    return `(${hasValue} AND (${tests.join(' OR ')}))`;
  }

  candidatesIn({ from, conditions, mayRepeat, lock = '', run, during }: CandidateSource): Candidates<RowId> {
    const { field, metadata, ids } = this;
    const columns = [...metadata.primaryColumns, ...field.subjects.map(({ column }) => column), field.column];
    const results = new Map(columns.map((column) => [column.databaseName, this.nameOf(column)])).set(
      ID,
      ids.result,
    );
    const select = (list: string): string =>
      `SELECT ${mayRepeat ? 'DISTINCT ' : ''}${list} FROM ${from} WHERE (${conditions.join(') AND (')})`;
    const rows = select(
      [...results].map(([name, expression]) => `${expression} AS ${this.escape(name)}`).join(', '),
    );
    return {
      some: (limit) => run(`${rows} LIMIT ${limit}${lock}`, {}),
      count: async (limit) =>
        Number(
          (
            await run(`SELECT COUNT(*) AS total FROM (${select(ids.expression)} LIMIT ${limit}) counted`, {})
          )[0].total,
        ),
      after: (last, limit): Promise<Row[]> => {
        const later = last ? ` AND ${ids.after(last[ID] as RowId, () => ':gdpr_after')}` : '';
        return run(`${rows}${later} ORDER BY ${ids.expression} LIMIT ${limit}${lock}`, {
          gdpr_after: last?.[ID],
        });
      },
      idOf: (row) => row[ID] as RowId,
      during,
    };
  }

  private nameOf({ databaseName }: Column): string {
    return `${this.qualifier}.${this.escape(databaseName)}`;
  }

  private escape(name: string): string {
    return this.metadata.connection.driver.escape(name);
  }
}
