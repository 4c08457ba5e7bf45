import type { Group, Name, Span, Token } from './tokenizer';

export type Tokens = readonly Token[];

/** The keyword or the mark that a token may be. It is empty for any other token, and for none. */
export function wordOf(token: Token | undefined): string {
  return (token?.kind === 'name' || token?.kind === 'mark' ? token.word : undefined) ?? '';
}

/** Whether the tokens from `at` on are these words. */
export function hasWords(tokens: Tokens, at: number, words: readonly string[]): boolean {
  return words.every((word, offset) => wordOf(tokens[at + offset]) === word);
}

export function isName(token: Token | undefined): token is Name {
  return token?.kind === 'name';
}

export function isGroup(token: Token | undefined): token is Group {
  return token?.kind === 'group';
}

export function lastPartOf({ parts }: Name): string {
  return parts[parts.length - 1];
}

export function spanOf(tokens: Tokens): Span {
  return { start: tokens[0].start, end: tokens[tokens.length - 1].end };
}

/** Square brackets are not nested as parentheses are, yet the commas of an array separate nothing outside it. */
export function bracketStepOf(token: Token): number {
  return Number(wordOf(token) === '[') - Number(wordOf(token) === ']');
}

export function splitAt(tokens: Tokens, separator: string): Token[][] {
  const parts: Token[][] = [[]];
  let depth = 0;
  for (const token of tokens) {
    depth += bracketStepOf(token);
    if (depth === 0 && wordOf(token) === separator) parts.push([]);
    else parts[parts.length - 1].push(token);
  }
  return tokens.length > 0 ? parts : [];
}

const STATEMENTS = new Set(['SELECT', 'WITH', 'VALUES', 'TABLE', 'INSERT', 'UPDATE', 'DELETE']);
export const SET_OPERATORS = new Set(['UNION', 'INTERSECT', 'EXCEPT']);

export function isStatement(tokens: Tokens): boolean {
  const [first, second] = [tokens.at(0), wordOf(tokens.at(1))];
  if (!isGroup(first)) return STATEMENTS.has(wordOf(first));
  const continues = tokens.length === 1 || SET_OPERATORS.has(second) || ['ORDER', 'LIMIT'].includes(second);
  return continues && isStatement(first.tokens);
}

/** Without the parentheses around all of it, other than those of a subquery. */
export function unwrapped(tokens: Tokens): Tokens {
  const [first] = tokens;
  return tokens.length === 1 && isGroup(first) && !isStatement(first.tokens)
    ? unwrapped(first.tokens)
    : tokens;
}
