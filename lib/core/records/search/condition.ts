import { ConfigurationException, ErrorCode } from '../../exceptions';
import { type Collation, Collations, type Ordering } from './collation';
import { LikePattern } from './like-pattern';
import type { Fragment } from './tokens';

/** What SQL may do to a column's value before it compares or sorts it. */
export type Fold = 'lower' | 'upper';

/** One comparison of a column with given texts, as SQL would make it. Equality is `in` with one operand. */
export interface SearchCondition {
  readonly operator: 'in' | '<' | '<=' | '>' | '>=' | 'between' | 'like' | 'ilike';
  readonly fold?: Fold;
  readonly operands: readonly (string | null)[];
  /** What the statement names after ESCAPE. An empty string turns escaping off. */
  readonly escape?: string;
  /** For `in`: texts are equal if this makes the same of them, whatever the collation says. */
  readonly identify?: (text: string) => string;
}

export interface Matcher {
  /** `null` is SQL's unknown, which an operand that is NULL leads to. */
  readonly test: (value: string) => boolean | null;
  /** A value that passes has all fragments of one of these lists. */
  readonly alternatives: readonly (readonly Fragment[])[];
}

const RANGES = {
  '<': (sign: number): boolean => sign < 0,
  '<=': (sign: number): boolean => sign <= 0,
  '>': (sign: number): boolean => sign > 0,
  '>=': (sign: number): boolean => sign >= 0,
};

export function collationAfter(fold: Fold | undefined, collation: Collation): Collation {
  return fold ? (collation.ofExpressions ?? collation) : collation;
}

/** `chosenOrder` takes the place of the database's order in ranges. */
export function matcherOf(
  condition: SearchCondition,
  ofColumn: Collation,
  chosenOrder: Ordering | undefined,
  label: string,
): Matcher {
  const { operator, fold, identify, escape = ofColumn.escape } = condition;
  const collation = collationAfter(fold, ofColumn);
  // A driver sends half a surrogate pair as U+FFFD.
  const operands = condition.operands.map((text) => text && Buffer.from(text).toString());
  let matcher: Matcher;
  if (operator === 'like') matcher = like(operands[0], escape, collation, label);
  else if (operator === 'ilike') {
    const { test, alternatives } = like(
      operands[0] && collation.lower(operands[0]),
      escape,
      collation,
      label,
    );
    matcher = { test: (value): boolean | null => test(collation.lower(value)), alternatives };
  } else if (operator === 'in')
    matcher = among(
      operands,
      identify ? { ...Collations.orderOf('binary'), keyOf: identify } : collation.order,
    );
  else
    matcher = range(
      operator === 'between' ? ['>=', '<='] : [operator],
      operands,
      chosenOrder ?? collation.order,
    );
  return fold ? { ...matcher, test: (value) => matcher.test(collation[fold](value)) } : matcher;
}

function like(text: string | null, escape: string | undefined, collation: Collation, label: string): Matcher {
  if (text === null) return { test: () => null, alternatives: [] };
  const pattern = new LikePattern(text, escape, collation);
  if (pattern.endsInEscape && collation.lastEscape === 'fails') {
    throw new ConfigurationException(
      ErrorCode.RefusedQuery,
      `${label} is compared with a LIKE pattern that ends in its escape character, which the database does not allow. Double that character.`,
    );
  }
  return { test: (value) => pattern.matches(value), alternatives: [pattern.fragments] };
}

function among(operands: readonly (string | null)[], { keyOf, compare }: Ordering): Matcher {
  const texts = operands.filter((text) => text !== null);
  const keys = texts.map(keyOf).sort(compare);
  return {
    test(value): boolean | null {
      const key = keyOf(value);
      for (let [low, high] = [0, keys.length]; low < high;) {
        const middle = (low + high) >> 1;
        const sign = compare(key, keys[middle]);
        if (sign === 0) return true;
        if (sign < 0) high = middle;
        else low = middle + 1;
      }
      return texts.length < operands.length ? null : false;
    },
    // Some collations ignore trailing spaces.
    alternatives: texts.map((text) => [{ text: text.trimEnd(), isAtStart: true }]),
  };
}

function range(
  operators: readonly (keyof typeof RANGES)[],
  operands: readonly (string | null)[],
  { keyOf, compare }: Ordering,
): Matcher {
  const bounds = operands.map((text) => (text === null ? null : keyOf(text)));
  return {
    test(value): boolean | null {
      const key = keyOf(value);
      if (bounds.some((bound, at) => bound !== null && !RANGES[operators[at]](compare(key, bound))))
        return false;
      return bounds.includes(null) ? null : true;
    },
    alternatives: [[]],
  };
}
