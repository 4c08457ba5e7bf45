import { createHmac } from 'node:crypto';
import type { IndexScheme } from '../record-store';

const SHORTEST_PIECE = 3;
const LONGEST_PREFIX = 8;
/** More tokens than these narrow a search no further, and cost the database a test each. */
const MOST_SOUGHT = 16;

const ASCII = /^[ -~]*$/;
const ACCENTED = /^[\u00c0-\u024f\u1e00-\u1eff]$/;

/** Marks a value that is not all basic Latin. Some collations take such characters for others, in ways of their own. */
export const BEYOND_LATIN = 0;

/** What every value that meets a condition contains, but for case and accents. */
export interface Fragment {
  readonly text: string;
  readonly isAtStart: boolean;
}

/** A scheme whose tokens are 16-bit hashes of pieces of the value. They are sorted, which hides where each piece was. */
export interface SearchScheme extends IndexScheme {
  /** The tokens that every value with these fragments has. There are none if the fragments are too short. */
  tokensFor(fragments: readonly Fragment[], secret: Buffer): number[];
}

export function searchScheme(kind: 'prefix' | 'substring', name: string): SearchScheme {
  const hashesOf = (fragments: readonly Fragment[], secret: Buffer): Set<number> => {
    const pieces = new Set(fragments.flatMap(kind === 'prefix' ? prefixesOf : trigramsOf));
    return new Set(
      [...pieces].map((piece) => createHmac('sha256', secret).update(piece).digest().readInt16BE()),
    );
  };
  return {
    name: `${kind} index:${name}`,
    // Not NULL, which says that a row has yet to be indexed and makes it a candidate of every search.
    ofErased: [],
    ignoresCase: true,
    tokenOf(value, secret): number[] {
      const text = String(value);
      const tokens = hashesOf([{ text, isAtStart: true }], secret);
      if (!ASCII.test(text) && ![...text].every(isBasicLatin)) tokens.add(BEYOND_LATIN);
      return [...tokens].sort((a, b) => a - b);
    },
    tokensFor: (fragments, secret) =>
      [...hashesOf(fragments, secret)].slice(0, MOST_SOUGHT).sort((a, b) => a - b),
  };
}

export function isSearchScheme(scheme: IndexScheme): scheme is SearchScheme {
  return 'tokensFor' in scheme;
}

/** Drops case and accents. Each character is folded alone, so that a part of a text folds to a part of the whole. */
export function folded(text: string): string {
  if (ASCII.test(text)) return text.toLowerCase();
  const withoutCase = (part: string): string =>
    [...part.toLowerCase().toUpperCase()].map((character) => character.toLowerCase()).join('');
  return [...text]
    .map((character) => withoutCase(withoutCase(character).normalize('NFKD').replace(/\p{M}/gu, '')))
    .join('');
}

/** Printable ASCII, or one of its letters with accents. */
export function isBasicLatin(character: string): boolean {
  return ASCII.test(character) || (ACCENTED.test(character) && /^[a-z]$/.test(folded(character)));
}

function prefixesOf({ text, isAtStart }: Fragment): string[] {
  const characters = isAtStart ? [...folded(text)].slice(0, LONGEST_PREFIX) : [];
  return characters.map((_character, at) => characters.slice(0, at + 1).join('')).slice(SHORTEST_PIECE - 1);
}

function trigramsOf({ text }: Fragment): string[] {
  const characters = [...folded(text)];
  return characters
    .slice(SHORTEST_PIECE - 1)
    .map((_character, at) => characters.slice(at, at + SHORTEST_PIECE).join(''));
}
