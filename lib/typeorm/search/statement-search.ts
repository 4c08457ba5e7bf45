import type { Collation, FieldSearch, SearchCondition } from '../../core/spi';
import { refused } from '../errors';
import type { ProtectedColumn } from '../model/protected-entity';
import type { Comparison, Located, Ordering } from '../query/column-uses';
import type { Span } from '../query/syntax/tokenizer';
import { spanOf, type Tokens, wordOf } from '../query/syntax/tokens';
import type { Row } from '../seam/internals';
import { TableSql } from '../sql';
import type { EditedStatement } from './edited-statement';
import type { Query } from './query';
import { isAmong, type RowId } from './row-ids';
import { searchConditionOf } from './search-conditions';
import { type CandidateSource, SearchedColumn } from './searched-column';

/** The extra result that DISTINCT needs in order to sort by a rank. */
export const RANK_RESULT = 'gdpr_rank_';
/** Places to spare, for rows that leave between the scan and the statement. */
const SPARE_PLACES = 20;
const MOST_LISTED = 5000;

type Answers = { passing: RowId[]; failing: RowId[] }[];
/** What the statements of one call have found, by what they asked. It holds ids, and no values. */
export type Findings = Map<string, Answers>;

export interface SearchContext {
  readonly run: (sql: string, parameters: Row) => Promise<Row[]>;
  readonly searchOf: (field: ProtectedColumn) => Promise<FieldSearch>;
  /** What the column's blind index makes of a text, if it has one. */
  readonly blindTokensOf: (field: ProtectedColumn) => ((text: string) => string) | undefined;
  readonly during: CandidateSource['during'];
  readonly findings?: Findings;
}

/** How to keep a row from being taken for what it said a moment ago. */
export interface Caution {
  /** The candidates are read with this locking clause. */
  readonly lock?: string;
  /** Only rows that meet this condition are candidates. */
  readonly within?: string;
  /** The statement passes a row only if its ciphertext is still the same. */
  readonly checksCiphertext?: boolean;
}

interface Term {
  readonly use: Comparison;
  readonly query: Query;
  readonly column: SearchedColumn;
  readonly condition: SearchCondition;
  /** The outcome of the whole comparison, with its negation, that can let a row through. */
  readonly helpful?: boolean;
  readonly needs: { passing: boolean; failing: boolean };
  readonly tokens?: number[][];
  /** The comparison as the database would apply it to a clear value, without its negation. */
  readonly clearTest?: string;
  /** `before` the query's WHERE is known, as a part of the `filter`, or `after` it has narrowed the rows. */
  readonly stage: 'before' | 'filter' | 'after';
}

/** Replaces the comparisons and orderings of searchable columns in one statement with SQL on primary keys. */
export class StatementSearch {
  constructor(
    readonly statement: EditedStatement,
    readonly root: Query,
    private readonly context: SearchContext,
  ) {}

  async decide(comparisons: readonly Comparison[], caution: Caution): Promise<void> {
    const groups = new Map<string, Term[]>();
    for (const use of comparisons) {
      const term = await this.termOf(use);
      const key = [term.stage, term.query.start, term.column.name].join();
      groups.set(key, [...(groups.get(key) ?? []), term]);
      // Until it is decided, a comparison stands for the best that it could turn out to be.
      if (term.stage === 'filter') this.replace(term, term.column.mayHave(term.tokens, term.clearTest));
    }
    for (const stage of ['before', 'filter', 'after']) {
      for (const terms of groups.values())
        if (terms[0].stage === stage) await this.decideTogether(terms, caution);
    }
  }

  /** It comes after `decide`, so that only the rows which the statement returns are sorted. */
  async rank(use: Ordering, position: number): Promise<void> {
    const { statement } = this;
    const sorting = this.root.around(use);
    // TypeORM's paging sorts the results of a subquery, and then drops them. So there the rank replaces the result.
    const query = use.field.isDerived ? sorting.paged : sorting;
    const place = use.field.isDerived ? query?.resultNamed(use.field.name) : use;
    if (!query || !place || query.isCompound || (query.isDistinct && query === sorting && query.outer))
      throw outOfReach(use);
    const column = columnOf(use, true);
    if (query !== sorting && this.originalOf([place]) !== column.name) throw outOfReach(use);
    const search = await this.context.searchOf(column.field);
    this.requireNoCast(use, search.collation);
    const places = sorting.placesUsedBy(use);
    const { ranks, ofOthers, erased } = await search.rank(
      this.candidatesOf(column, query.standsAlone ? query : undefined, (own) => own.mayHave(undefined), {}),
      use.fold,
      places === undefined ? undefined : { count: places + SPARE_PLACES, isDescending: use.isDescending },
    );
    // Where few rows have a rank, telling the others by a list is quicker than looking each one up.
    const isBehind =
      places !== undefined &&
      ranks.size < MOST_LISTED &&
      `NOT ${column.ids.among([...ranks.keys()], statement.bind)}`;
    const rank = statement.sealed(
      `CASE WHEN ${column.name} IS NULL OR ${column.ids.among(erased, statement.bind)} THEN NULL ` +
        (isBehind ? `WHEN ${isBehind} THEN ${ofOthers} ` : '') +
        `ELSE COALESCE(${await column.ids.rankIn(ranks, statement.bind)}, ${ofOthers}) END`,
    );
    if (query !== sorting || !query.isDistinct) return statement.replace(place, rank);
    statement.insertAt(spanOf(query.tokensOf('SELECT')).end, `, ${rank} AS ${RANK_RESULT}${position}`);
    statement.replace(place, RANK_RESULT + position);
  }

  private async termOf(use: Comparison): Promise<Term> {
    const column = columnOf(use, !use.field.isDerived);
    const query = this.root.around(use);
    const search = await this.context.searchOf(column.field);
    this.requireNoCast(use, search.collation);
    const asked = searchConditionOf(use, this.statement.original.parameters, search.collation);
    // What a blind index takes for equal must not count as different once the comparison is negated.
    const identify =
      asked.operator === 'in' && !use.fold ? this.context.blindTokensOf(column.field) : undefined;
    const condition = { ...asked, identify };
    const helpful = query.helpfulOutcomeOf(use);
    const needs = { passing: helpful !== use.isNegated, failing: helpful !== !use.isNegated };
    const keyword = query.clauseOf(use)?.keyword ?? '';
    let stage: Term['stage'] = 'before';
    if (query.standsAlone && keyword === 'WHERE' && helpful !== undefined) stage = 'filter';
    else if (query.standsAlone && ['SELECT', 'GROUP BY', 'HAVING', 'ORDER BY'].includes(keyword))
      stage = 'after';
    const tokens = await search.tokensFor(condition);
    return {
      use,
      query,
      column,
      condition,
      helpful,
      needs,
      stage,
      tokens: needs.failing ? undefined : tokens,
      // Before the query's own tables are read, the names in it mean nothing.
      clearTest: stage === 'before' ? undefined : `${use.isNegated ? 'NOT ' : ''}(${this.originalOf([use])})`,
    };
  }

  /** The comparisons of one column share one scan. */
  private async decideTogether(terms: readonly Term[], caution: Caution): Promise<void> {
    const { statement, context } = this;
    const [{ column, query, stage }] = terms;
    const candidates = this.candidatesOf(
      column,
      stage === 'before' ? undefined : query,
      (own) =>
        [...new Set(terms.map(({ tokens, clearTest }) => own.mayHave(tokens, clearTest)))].join(' OR '),
      stage === 'filter' && !query.outer ? caution : {},
    );
    const checksCiphertext = caution.checksCiphertext ?? query.locks;
    const ciphertexts = new Map<RowId, string>();
    const idOf = (row: Row): RowId => {
      if (checksCiphertext) ciphertexts.set(candidates.idOf(row), row[column.field.name] as string);
      return candidates.idOf(row);
    };

    // The statements of one call have the same parameters, so the same text asks the same.
    const findings = stage === 'filter' && !checksCiphertext ? context.findings : undefined;
    const asked = JSON.stringify([
      column.name,
      ...[query.sources, query.tokensOf('WHERE')].map((tokens) => this.originalOf(tokens)),
    ]);
    const answers =
      findings?.get(asked) ??
      (await (await context.searchOf(column.field)).decide({ ...candidates, idOf }, terms));
    findings?.set(asked, answers);

    const among = (ids: readonly RowId[]): string => {
      const isListed = column.ids.among(ids, statement.bind);
      if (!checksCiphertext) return isListed;
      const stored = ids.map((id) => ciphertexts.get(id) as string);
      return `(${isListed} AND ${isAmong(column.metadata.connection, column.name, stored, statement.bind)})`;
    };
    for (const [at, term] of terms.entries()) {
      const { passing, failing } = answers[at];
      const [holds, fails] = term.use.isNegated ? [failing, passing] : [passing, failing];
      if (term.helpful !== undefined) this.replace(term, among(term.helpful ? holds : fails));
      else
        statement.replace(
          term.use,
          `(CASE WHEN ${among(holds)} THEN 1 = 1 WHEN ${among(fails)} THEN 1 = 0 END)`,
        );
    }
  }

  /** `helps` is true for the rows in which the comparison has its helpful outcome. */
  private replace({ use, helpful, condition }: Term, helps: string): void {
    // Nothing is in an empty list, not even NULL.
    if (condition.operands.length === 0) this.statement.replace(use, use.isNegated ? '(1 = 1)' : '(1 = 0)');
    else this.statement.replace(use, helpful ? helps : `(NOT ${helps})`);
  }

  /** With no query to narrow them, the candidates come from the whole table. */
  private candidatesOf(
    column: SearchedColumn,
    query: Query | undefined,
    conditionOn: (column: SearchedColumn) => string,
    { lock, within }: Caution,
  ): ReturnType<SearchedColumn['candidatesIn']> {
    const { statement, context } = this;
    const run: CandidateSource['run'] = (sql, parameters) =>
      context.run(sql, { ...statement.parameters, ...parameters });
    if (!query) {
      const own = new SearchedColumn(column.field, column.metadata, 'gdpr_searched');
      const from = `${new TableSql(column.metadata).table} ${own.qualifier}`;
      return own.candidatesIn({
        from,
        conditions: [statement.sealed(conditionOn(own))],
        mayRepeat: false,
        run,
        during: context.during,
      });
    }
    const where = query.tokensOf('WHERE');
    const filter = within ?? (where.length > 0 ? statement.textOf(spanOf(where)) : '1 = 1');
    return column.candidatesIn({
      from: statement.textOf(spanOf(query.sources)),
      conditions: [filter, statement.sealed(within ? column.mayHave(undefined) : conditionOn(column))],
      mayRepeat: query.sources.some((token) => [',', 'JOIN'].includes(wordOf(token))),
      lock,
      run,
      during: context.during,
    });
  }

  /** The reader of statements leaves casts out, and a cast may cost a column its own way of comparing. */
  private requireNoCast(use: Comparison | Ordering, { ofExpressions }: Collation): void {
    const ignoresCase = use.fold !== undefined || (use.kind === 'comparison' && use.operator === 'ilike');
    if (ofExpressions && !ignoresCase && /\bCAST\b|::/i.test(this.originalOf([use])))
      throw refused(
        use.field.target.label,
        'compares by rules of its own, which a cast may change. Leave the cast out, or use LOWER().',
      );
  }

  private originalOf(spans: readonly Span[] | Tokens): string {
    return spans.length > 0
      ? this.statement.original.sql.slice(spans[0].start, spans[spans.length - 1].end)
      : '';
  }
}

function columnOf(use: Located, isInReach: boolean): SearchedColumn {
  const { origin, target, isUncertain } = use.field;
  if (isUncertain)
    throw refused(target.label, 'may be meant by a name that has no alias before it. Qualify the name.');
  if (!origin || !isInReach || origin.table.qualifier === 'EXCLUDED') throw outOfReach(use);
  const { metadata, qualifier } = origin.table;
  if (metadata.primaryColumns.length === 0)
    throw refused(target.label, 'is in a view with no primary column, which a search needs. Declare one.');
  return new SearchedColumn(target as ProtectedColumn, metadata, qualifier);
}

function outOfReach({ field }: Located): Error {
  return refused(
    field.target.label,
    "can be searched and sorted only where its table's primary key is at hand. Do it inside the subquery.",
  );
}
