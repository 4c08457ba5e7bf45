import { type Clause, clausesOf } from '../query/syntax/clauses';
import type { Span } from '../query/syntax/tokenizer';
import {
  isGroup,
  isName,
  isStatement,
  lastPartOf,
  SET_OPERATORS,
  spanOf,
  splitAt,
  type Tokens,
  wordOf,
} from '../query/syntax/tokens';

const BEFORE_CONDITION = new Set(['AND', 'OR', 'ON']);
const AFTER_CONDITION = new Set(['AND', 'OR', 'JOIN', 'INNER', 'LEFT']);
const FILTERS = new Set(['WHERE', 'HAVING', 'FROM']);
/** What may come with ORDER BY and LIMIT, and leave each row that passes WHERE in the running. */
const PLAIN_CLAUSES = new Set(['SELECT', 'FROM', 'WHERE', 'ORDER BY', 'LIMIT', 'OFFSET']);

const contains = (outer: Span, inner: Span): boolean => outer.start <= inner.start && inner.end <= outer.end;

/** One SELECT, UPDATE or DELETE, which may be a part of another. */
export class Query {
  readonly clauses: readonly Clause[];
  readonly isCompound: boolean;

  constructor(
    private readonly tokens: Tokens,
    readonly outer?: Query,
  ) {
    this.clauses = clausesOf(tokens);
    this.isCompound = tokens.some((token) => SET_OPERATORS.has(wordOf(token)));
  }

  /** The innermost query that has this stretch of SQL. */
  around(span: Span, tokens = this.tokens): Query {
    const group = tokens.filter(isGroup).find((token) => token.start < span.start && span.end < token.end);
    if (!group) return this;
    return isStatement(group.tokens)
      ? new Query(group.tokens, this).around(span)
      : this.around(span, group.tokens);
  }

  get start(): number {
    return this.tokens[0].start;
  }

  tokensOf(keyword: string): Tokens {
    return this.clauses.find((clause) => clause.keyword === keyword)?.tokens ?? [];
  }

  /** The tables that it reads or changes, with their joins. */
  get sources(): Tokens {
    return this.tokensOf(this.clauses[0].keyword === 'UPDATE' ? 'UPDATE' : 'FROM');
  }

  get isDistinct(): boolean {
    const [first, second] = this.tokensOf('SELECT').slice(0, 2).map(wordOf);
    return first === 'DISTINCT' && second !== 'ON';
  }

  get locks(): boolean {
    return this.clauses.some(({ keyword }) => /^(FOR|LOCK) /.test(keyword)) || Boolean(this.outer?.locks);
  }

  /** Whether its FROM and WHERE mean the same outside the statement. So it is with what TypeORM wraps for paging and `exists`. */
  get standsAlone(): boolean {
    if (this.isCompound || !['SELECT', 'UPDATE', 'DELETE'].includes(this.clauses[0].keyword)) return false;
    if (!this.outer) return true;
    const [source, alias, ...others] = this.outer.sources;
    const isOnlySource = isGroup(source) && source.tokens === this.tokens;
    const hasNoTable = isName(alias) && lastPartOf(alias) === 'dummy_table';
    return this.outer.standsAlone && others.length === 0 && (isOnlySource || hasNoTable);
  }

  /** The query in which TypeORM's paging through joins finds its rows, if this is the one around it. */
  get paged(): Query | undefined {
    const [source, alias] = this.sources;
    const isPaging = !this.outer && isGroup(source) && isName(alias) && lastPartOf(alias) === 'distinctAlias';
    return isPaging ? new Query(source.tokens, this) : undefined;
  }

  clauseOf(span: Span): Clause | undefined {
    return this.clauses.find(({ tokens }) => tokens.length > 0 && contains(spanOf(tokens), span));
  }

  /** The expression of the result that has this name. */
  resultNamed(name: string | undefined): Span | undefined {
    const isNamed = (item: Tokens, last = item.at(-1)): boolean =>
      wordOf(item.at(-2)) === 'AS' && isName(last) && lastPartOf(last) === name;
    const item = splitAt(this.tokensOf('SELECT'), ',').find((candidate) => isNamed(candidate));
    return item && spanOf(item.slice(-3, -2));
  }

  /**
   * The outcome of a condition that can let a row through its clause. The other outcome and NULL then have the same
   * effect. It is `undefined` if the condition is not reached through AND, OR and NOT alone.
   */
  helpfulOutcomeOf(span: Span): boolean | undefined {
    const clause = this.clauseOf(span);
    return clause && FILTERS.has(clause.keyword) ? helpfulOutcomeIn(clause.tokens, span) : undefined;
  }

  /** How many rows from the start of the order are skipped or returned, if this term comes first in that order. */
  placesUsedBy(term: Span): number | undefined {
    const { paged } = this;
    const isPlain = ({ clauses }: Query): boolean =>
      clauses.every(({ keyword }) => PLAIN_CLAUSES.has(keyword));
    if (!this.standsAlone || !isPlain(this) || this.tokensOf('ORDER BY').at(0)?.start !== term.start)
      return undefined;
    if (paged && (!isPlain(paged) || paged.tokensOf('LIMIT').length + paged.tokensOf('OFFSET').length > 0))
      return undefined;
    if ([this, paged].some((query) => wordOf(query?.tokensOf('SELECT')[1]) === 'ON')) return undefined;
    const [limit, offset] = ['LIMIT', 'OFFSET'].map((keyword) => this.tokensOf(keyword).map(wordOf).join());
    return /^\d+$/.test(limit) && /^\d*$/.test(offset) ? Number(limit) + Number(offset) : undefined;
  }
}

function helpfulOutcomeIn(tokens: Tokens, span: Span): boolean | undefined {
  if (tokens.some((token) => ['CASE', 'XOR'].includes(wordOf(token)))) return undefined;
  let first = tokens.findIndex(({ end }) => end > span.start);
  const last = tokens.findLastIndex(({ start }) => start < span.end);
  const token = tokens[first];
  let outcome = first === last && isGroup(token) ? helpfulOutcomeIn(token.tokens, span) : true;
  if (outcome === undefined) return undefined;
  for (; wordOf(tokens[first - 1]) === 'NOT'; first--) outcome = !outcome;
  const isWholeTerm =
    (first === 0 || BEFORE_CONDITION.has(wordOf(tokens[first - 1]))) &&
    (last === tokens.length - 1 || AFTER_CONDITION.has(wordOf(tokens[last + 1])));
  return isWholeTerm ? outcome : undefined;
}
