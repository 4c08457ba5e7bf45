import { ExpressionReader, type Reading } from './expression-reader';
import { type Field, fieldNamed, hasKeyOf, isPersonal, type Scope } from './scope';
import type { Clause } from './syntax/clauses';
import { operandOf } from './syntax/predicates';
import {
  hasWords,
  isGroup,
  isName,
  lastPartOf,
  spanOf,
  splitAt,
  type Tokens,
  unwrapped,
  wordOf,
} from './syntax/tokens';

/** Reads the clauses that choose, group and sort results, once the scope has its sources. */
export class SelectReader {
  constructor(
    private readonly reading: Reading,
    private readonly scope: Scope,
  ) {}

  /** Reads what follows SELECT or RETURNING, and gives the results to the scope. */
  readResults({ keyword, tokens }: Clause): void {
    const expressions = new ExpressionReader(this.reading, this.scope, keyword);
    const on = hasWords(tokens, 0, ['DISTINCT', 'ON']) && isGroup(tokens[2]) ? tokens[2] : undefined;
    const isDistinct = !on && ['DISTINCT', 'DISTINCTROW'].includes(wordOf(tokens[0]));
    const list = tokens.slice(on ? 3 : isDistinct || wordOf(tokens[0]) === 'ALL' ? 1 : 0);
    const results = splitAt(list, ',').flatMap((item) => this.readResult(item, expressions));
    this.scope.results = results;
    if (on) this.readGrouping(on.tokens);
    if (isDistinct)
      expressions.refuse(
        results.filter((field) => !hasKeyOf(field, results)),
        'distinct',
      );
  }

  readGrouping(tokens: Tokens): void {
    const expressions = new ExpressionReader(this.reading, this.scope, 'GROUP BY');
    const fields = splitAt(tokens, ',').flatMap((term) => [this.resultAt(term), expressions.readValue(term)]);
    expressions.refuse(
      fields.filter((field) => field && !hasKeyOf(field, fields)),
      'group',
    );
  }

  readOrdering(tokens: Tokens): void {
    const expressions = new ExpressionReader(this.reading, this.scope, 'ORDER BY');
    for (const item of splitAt(tokens, ',')) {
      const suffix = item.findIndex((token) => ['ASC', 'DESC', 'NULLS'].includes(wordOf(token)));
      const term = suffix < 0 ? item : item.slice(0, suffix);
      const words = item.slice(term.length).map(wordOf);
      const result = this.resultAt(term);
      const column = result
        ? { field: result }
        : (expressions.columnIn(operandOf(term, this.reading.dialect)) ?? {
            field: expressions.readValue(term),
          });
      const { field } = column;
      if (!isPersonal(field)) continue;
      const nulls = words.includes('FIRST') ? 'first' : words.includes('LAST') ? 'last' : undefined;
      this.reading.uses.push({
        kind: 'ordering',
        ...column,
        field,
        ...spanOf(term),
        isDescending: words.includes('DESC'),
        nulls,
      });
    }
  }

  private readResult(item: Tokens, expressions: ExpressionReader): readonly Field[] {
    const [first, last] = [item.at(0), item.at(-1)];
    if (item.length === 1 && wordOf(first) === '*')
      return this.scope.sources.flatMap(({ fields = [UNKNOWN], needsQualifier }) =>
        needsQualifier ? [] : fields,
      );
    if (item.length === 1 && isName(first) && lastPartOf(first) === '*')
      return this.scope.rowOf(first) ?? [UNKNOWN];
    const hasAs = wordOf(item.at(-2)) === 'AS';
    const hasBareAlias =
      isName(last) &&
      (isGroup(item.at(-2)) || (item.length === 2 && isName(first) && first.parts.length > 1)) &&
      wordOf(last) !== 'END';
    const field = expressions.readValue(item.slice(0, hasAs ? -2 : hasBareAlias ? -1 : undefined));
    const alias = last?.kind === 'text' ? last.value : isName(last) ? lastPartOf(last) : undefined;
    return [{ ...field, name: hasAs || hasBareAlias ? alias : field?.name }];
  }

  /** The result that a term means by its name or its position. */
  private resultAt(term: Tokens): Field | undefined {
    const { results } = this.scope;
    const tokens = unwrapped(term);
    const [token] = tokens;
    if (tokens.length !== 1) return undefined;
    if (isName(token)) return token.parts.length === 1 ? fieldNamed(results, token.parts[0]) : undefined;
    if (!/^\d+$/.test(wordOf(token))) return undefined;
    const position = Number(wordOf(token)) - 1;
    const unknown = results.indexOf(UNKNOWN);
    const later = unknown >= 0 && unknown < position ? results.slice(unknown).find(isPersonal) : undefined;
    return later ? { ...later, isUncertain: true } : results[position];
  }
}

/** Stands for all the columns of a source of which nothing is known. */
const UNKNOWN: Field = {};
