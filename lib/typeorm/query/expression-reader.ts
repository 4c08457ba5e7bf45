import type { ColumnUse, Located, Misuse } from './column-uses';
import { type Field, hasKeyOf, isPersonal, type Scope } from './scope';
import { mirrored, type Operand, operandOf, type Predicate, predicateOf, termsOf } from './syntax/predicates';
import type { Dialect, Name } from './syntax/tokenizer';
import {
  hasWords,
  isGroup,
  isName,
  isStatement,
  spanOf,
  type Tokens,
  unwrapped,
  wordOf,
} from './syntax/tokens';

/** What the readers of one statement share. */
export interface Reading {
  readonly dialect: Dialect;
  readonly uses: ColumnUse[];
  /** Reads a subquery, and gives its results. */
  subquery(tokens: Tokens, scope: Scope): readonly Field[];
}

/** What follows these is a type, an alias, a collation or a member, which may be named like a column. */
const NAMING = new Set(['::', '.', 'AS', 'COLLATE', 'OVER']);
const NULL_TESTS = [['IS', 'NULL'], ['IS', 'NOT', 'NULL'], ['ISNULL'], ['NOTNULL']];

/** Finds the personal columns in the expressions of one clause. Any use that it does not know is a misuse. */
export class ExpressionReader {
  constructor(
    private readonly reading: Reading,
    private readonly scope: Scope,
    private readonly clause: string,
  ) {}

  read(tokens: Tokens): void {
    for (const term of termsOf(tokens)) if (!this.readComparison(term)) this.readTerm(term);
  }

  /** Gives the field if the expression is just a column, or a subquery for one. Any other is read as usual. */
  readValue(wrapped: Tokens): Field | undefined {
    const tokens = unwrapped(wrapped);
    const [first, second] = [tokens.at(0), tokens.at(1)];
    if (tokens.length === 1 && isGroup(first)) return this.reading.subquery(first.tokens, this.scope).at(0);
    // This is how TypeORM selects SQLite's binary JSON.
    if (
      this.reading.dialect === 'sqlite' &&
      tokens.length === 2 &&
      wordOf(first) === 'JSON' &&
      isGroup(second)
    )
      return this.readValue(second.tokens);
    const field = tokens.length === 1 && isName(first) ? this.scope.fieldOf(first) : undefined;
    if (!field) this.read(tokens);
    return field;
  }

  /** The personal column that an operand is, with or without LOWER or UPPER. */
  columnIn(operand: Operand | undefined): Pick<Located, 'field' | 'fold'> | undefined {
    const [inner, fold] = operand?.kind === 'fold' ? [operand.of, operand.fold] : [operand];
    const field = inner?.kind === 'name' ? this.scope.fieldOf(inner.name) : undefined;
    return isPersonal(field) ? { field, fold } : undefined;
  }

  refuse(fields: readonly (Field | undefined)[], as: Misuse['as']): void {
    for (const field of fields) if (isPersonal(field)) this.reading.uses.push({ kind: 'misuse', field, as });
  }

  private readComparison(term: Tokens): boolean {
    const written = predicateOf(term, this.reading.dialect);
    if (!written) return false;
    if (this.isUpsertChangeTest(written)) return true;
    const predicate = this.columnIn(written.left) ? written : mirrored(written);
    const column = this.columnIn(predicate?.left);
    if (!column || !predicate?.right.every(isValue)) return false;
    const { operator, isNegated, right: operands } = predicate;
    const { clause } = this;
    this.reading.uses.push({
      kind: 'comparison',
      ...column,
      ...spanOf(term),
      operator,
      isNegated,
      operands,
      clause,
    });
    return true;
  }

  /** TypeORM writes this for `skipUpdateIfNoValuesChanged`, which the upsert itself takes care of. */
  private isUpsertChangeTest({ left, operator, isNegated, right }: Predicate): boolean {
    const [stored, given] = [this.columnIn(left)?.field, this.columnIn(right[0])?.field];
    const isExcluded = given?.origin?.table.qualifier === 'EXCLUDED';
    return operator === 'same' && isNegated && isExcluded && stored?.target === given.target;
  }

  private readTerm(term: Tokens): void {
    this.readParameterTest(term);
    for (const [at, token] of term.entries()) {
      const before = wordOf(term[at - 1]);
      const isNullTest = NULL_TESTS.some((words) => hasWords(term, at + 1, words));
      if (isName(token)) {
        if (!isNullTest && !NAMING.has(before) && !isGroup(term[at + 1])) this.readName(token);
      } else if (!isGroup(token)) continue;
      else if (before === 'COUNT') this.readCount(token.tokens);
      else if (!isStatement(token.tokens)) this.read(token.tokens);
      else {
        const results = this.reading.subquery(token.tokens, this.scope);
        const isHarmless =
          before === 'EXISTS' || (isNullTest && !['IN', 'ANY', 'ALL', 'SOME'].includes(before));
        if (!isHarmless) this.refuse(results, 'operand');
      }
    }
  }

  private readName(name: Name): void {
    this.refuse([this.scope.fieldOf(name)], 'operand');
    this.refuse(this.scope.rowOf(name) ?? [], 'row');
  }

  private readParameterTest(term: Tokens): void {
    const isNegated = hasWords(term, term.length - 3, ['IS', 'NOT', 'NULL']);
    if (!isNegated && !hasWords(term, term.length - 2, ['IS', 'NULL'])) return;
    const operand = operandOf(term.slice(0, isNegated ? -3 : -2), this.reading.dialect);
    if (operand?.kind === 'parameter')
      this.reading.uses.push({ kind: 'parameter-test', name: operand.name, isNegated, ...spanOf(term) });
  }

  private readCount(inside: Tokens): void {
    const isDistinct = wordOf(inside[0]) === 'DISTINCT';
    const tokens = unwrapped(isDistinct ? inside.slice(1) : inside);
    if (tokens.length === 1 && isName(tokens[0]) && (!isDistinct || this.scope.rowOf(tokens[0]))) return;
    // Where a database has no tuples, TypeORM joins the columns with a string between them.
    const isTuple = tokens.every((token, at) =>
      at % 2 ? [',', '||'].includes(wordOf(token)) : isName(token) || token.kind === 'text',
    );
    if (!isDistinct || !isTuple) return this.read(tokens);
    const names = tokens.filter(isName);
    const fields = names.map((name) => this.scope.fieldOf(name));
    for (const [at, field] of fields.entries()) {
      if (isPersonal(field) && !hasKeyOf(field, fields))
        this.reading.uses.push({ kind: 'distinct-count', field, ...spanOf([names[at]]) });
    }
  }
}

function isValue(operand: Operand): boolean {
  if (operand.kind === 'fold') return isValue(operand.of);
  return operand.kind === 'concatenation' ? operand.parts.every(isValue) : operand.kind !== 'name';
}
