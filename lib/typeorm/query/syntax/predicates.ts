import type { Dialect, Name, Token } from './tokenizer';
import { hasWords, isGroup, isName, splitAt, type Tokens, unwrapped, wordOf } from './tokens';

export type Fold = 'lower' | 'upper';

/** A side of a comparison. Parentheses and casts to text change no string, and are left out. */
export type Operand =
  | { readonly kind: 'name'; readonly name: Name }
  | { readonly kind: 'parameter'; readonly name: string; readonly isList: boolean }
  | { readonly kind: 'literal'; readonly value: string | null }
  | { readonly kind: 'fold'; readonly fold: Fold; readonly of: Operand }
  | { readonly kind: 'concatenation'; readonly parts: readonly Operand[]; readonly skipsNull: boolean };

/** `any` has one operand, which is an array. `same` is equality for which NULL is a value like any other. */
export type Operator = '=' | 'same' | 'in' | 'any' | 'like' | 'ilike' | '<' | '<=' | '>' | '>=' | 'between';

export interface Predicate {
  readonly left: Operand;
  readonly operator: Operator;
  /** Set for `!=`, `NOT IN`, `NOT LIKE`, `IS DISTINCT FROM` and the like, but not for a `NOT` before it all. */
  readonly isNegated: boolean;
  /** A second operand of `like` or `ilike` is the escape character. */
  readonly right: readonly Operand[];
}

/** Longer spellings come before those that they start with. */
const SPELLINGS = (
  [
    ['= ANY', 'any'],
    ['<> ALL', 'any', true],
    ['!= ALL', 'any', true],
    ['=', '='],
    ['==', '='],
    ['<>', '=', true],
    ['!=', '=', true],
    ['<=>', 'same'],
    ['IS NOT DISTINCT FROM', 'same'],
    ['IS DISTINCT FROM', 'same', true],
    ...(['in', 'like', 'ilike', 'between', '<', '<=', '>', '>='] as const).map((name) => [
      name.toUpperCase(),
      name,
    ]),
    ...(['in', 'like', 'ilike', 'between'] as const).map((name) => [`NOT ${name.toUpperCase()}`, name, true]),
  ] as [string, Operator, boolean?][]
).map(([spelling, operator, isNegated = false]) => ({ words: spelling.split(' '), operator, isNegated }));

const MIRRORED: Partial<Record<Operator, Operator>> = {
  '=': '=',
  same: 'same',
  '<': '>',
  '<=': '>=',
  '>': '<',
  '>=': '<=',
};
const FOLDS: Partial<Record<string, Fold>> = { LOWER: 'lower', UPPER: 'upper' };
const CONNECTIVES = new Set([',', 'AND', 'OR', 'XOR', 'WHERE', 'CASE', 'WHEN', 'THEN', 'ELSE', 'END']);

/** Splits an expression at all that binds less tightly than a comparison, so that each comparison is a whole term. */
export function termsOf(tokens: Tokens): Tokens[] {
  const terms: Token[][] = [[]];
  let isInBetween = false;
  for (const token of tokens) {
    const [word, term] = [wordOf(token), terms[terms.length - 1]];
    if (CONNECTIVES.has(word) && !(word === 'AND' && isInBetween)) terms.push([]);
    else if (word !== 'NOT' || term.length > 0) term.push(token);
    if (word === 'BETWEEN' || word === 'AND') isInBetween = word === 'BETWEEN';
  }
  return terms.filter((term) => term.length > 0);
}

/** `undefined` unless the whole term is one comparison of operands. */
export function predicateOf(term: Tokens, dialect: Dialect): Predicate | undefined {
  for (let at = 1; at < term.length; at++) {
    const spelling = wordOf(term[at]) && SPELLINGS.find(({ words }) => hasWords(term, at, words));
    if (!spelling) continue;
    const { words, operator, isNegated } = spelling;
    const left = operandOf(term.slice(0, at), dialect);
    const right = partsOf(operator, term.slice(at + words.length))?.map((part) => operandOf(part, dialect));
    return left && right?.every((operand) => operand !== undefined)
      ? { left, operator, isNegated, right }
      : undefined;
  }
  return undefined;
}

/** The same comparison with its sides exchanged, if it can be written so. */
export function mirrored({ left, operator, isNegated, right }: Predicate): Predicate | undefined {
  const opposite = MIRRORED[operator];
  return opposite && { left: right[0], operator: opposite, isNegated, right: [left] };
}

function partsOf(operator: Operator, tokens: Tokens): Tokens[] | undefined {
  if (operator === 'like' || operator === 'ilike') return splitAt(tokens, 'ESCAPE');
  if (operator === 'between') return splitAt(tokens, 'AND');
  if (operator !== 'in' && operator !== 'any') return [tokens];
  return tokens.length === 1 && isGroup(tokens[0]) ? splitAt(tokens[0].tokens, ',') : undefined;
}

export function operandOf(wrapped: Tokens, dialect: Dialect): Operand | undefined {
  const tokens = unwrapped(wrapped);
  if (tokens.length === 1) return simpleOperandOf(tokens[0]);
  // In MySQL, two bars mean OR.
  const joined = dialect === 'mysql' ? [] : splitAt(tokens, '||');
  if (joined.length > 1) return concatenationOf(joined, dialect);
  const cast = tokens.findLastIndex((token) => wordOf(token) === '::');
  if (cast > 0)
    return isTextType(tokens.slice(cast + 1), dialect)
      ? operandOf(tokens.slice(0, cast), dialect)
      : undefined;
  return tokens.length === 2 && isGroup(tokens[1])
    ? callOf(wordOf(tokens[0]), tokens[1].tokens, dialect)
    : undefined;
}

function simpleOperandOf(token: Token): Operand | undefined {
  if (wordOf(token) === 'NULL') return { kind: 'literal', value: null };
  if (isName(token)) return { kind: 'name', name: token };
  if (token.kind === 'parameter') return { kind: 'parameter', name: token.name, isList: token.isList };
  return token.kind === 'text' && token.value !== undefined
    ? { kind: 'literal', value: token.value }
    : undefined;
}

function callOf(name: string, inside: Tokens, dialect: Dialect): Operand | undefined {
  if (name === 'CONCAT') return concatenationOf(splitAt(inside, ','), dialect, dialect !== 'mysql');
  if (name === 'CAST') {
    const parts = splitAt(inside, 'AS');
    return parts.length === 2 && isTextType(parts[1], dialect) ? operandOf(parts[0], dialect) : undefined;
  }
  const fold = FOLDS[name];
  const of = fold && operandOf(inside, dialect);
  return of && { kind: 'fold', fold, of };
}

function concatenationOf(
  pieces: readonly Tokens[],
  dialect: Dialect,
  skipsNull = false,
): Operand | undefined {
  const parts = pieces.map((piece) => operandOf(piece, dialect));
  return parts.every((part) => part !== undefined) ? { kind: 'concatenation', parts, skipsNull } : undefined;
}

/** A type with a length would cut the string. PostgreSQL's `char` has a length of one. */
function isTextType(tokens: Tokens, dialect: Dialect): boolean {
  const type = tokens.map((token) => wordOf(token) || '?').join(' ');
  return (
    /^(TEXT|VARCHAR|CHARACTER VARYING)( \[ \])?$/.test(type) || (type === 'CHAR' && dialect !== 'postgres')
  );
}
