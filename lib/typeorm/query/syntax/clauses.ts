import type { Token } from './tokenizer';
import { hasWords, isGroup, type Tokens, wordOf } from './tokens';

/** A part of a statement. Its keyword is empty for what comes before the first one. */
export interface Clause {
  readonly keyword: string;
  readonly tokens: Token[];
}

const KEYWORDS = [
  ...['SELECT', 'FROM', 'WHERE', 'GROUP BY', 'HAVING', 'WINDOW', 'ORDER BY', 'LIMIT', 'OFFSET', 'FETCH'],
  ...['FOR UPDATE', 'FOR SHARE', 'FOR NO KEY UPDATE', 'FOR KEY SHARE', 'LOCK IN SHARE MODE'],
  ...[
    'INSERT',
    'VALUES',
    'DEFAULT VALUES',
    'ON CONFLICT',
    'DO NOTHING',
    'DO UPDATE',
    'ON DUPLICATE KEY UPDATE',
  ],
  ...['UPDATE', 'SET', 'DELETE', 'RETURNING', 'TABLE'],
].map((keyword) => keyword.split(' '));

export function clausesOf(tokens: Tokens): Clause[] {
  const clauses: Clause[] = [{ keyword: '', tokens: [] }];
  for (let at = 0; at < tokens.length; at++) {
    const current = clauses[clauses.length - 1];
    const words = KEYWORDS.find((candidate) => hasWords(tokens, at, candidate));
    if (!words || isPartOfExpression(tokens, at, current)) {
      current.tokens.push(tokens[at]);
      continue;
    }
    clauses.push({ keyword: words.join(' '), tokens: [] });
    at += words.length - 1;
  }
  return clauses.filter(({ keyword, tokens: own }) => keyword || own.length > 0);
}

/** Some keywords are also operators, functions or the names of columns. */
function isPartOfExpression(tokens: Tokens, at: number, current: Clause): boolean {
  const before = wordOf(tokens[at - 1]);
  switch (wordOf(tokens[at])) {
    case 'FROM':
      return before === 'DISTINCT';
    case 'INSERT':
    case 'UPDATE':
    case 'DELETE':
    case 'TABLE':
      return current.keyword !== '';
    case 'SET':
      return !['UPDATE', 'DO UPDATE'].includes(current.keyword);
    case 'VALUES':
      return !['', 'INSERT'].includes(current.keyword) || !isGroup(tokens[at + 1]);
    case 'WINDOW':
      return wordOf(tokens[at + 2]) !== 'AS';
    case 'OFFSET':
      return [',', 'AS', 'SELECT'].includes(before);
    default:
      return false;
  }
}
