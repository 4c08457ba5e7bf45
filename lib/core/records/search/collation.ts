import { Pacer } from '../../../support/pacer';
import { folded, isBasicLatin } from './tokens';

/** How texts are ordered. Each text is turned into a key once, and the keys are compared. */
export interface Ordering {
  readonly keyOf: (text: string) => string;
  readonly compare: (a: string, b: string) => number;
}

/** How a database compares the texts of one column. An adapter learns it from the database. */
export interface Collation {
  readonly order: Ordering;
  readonly lower: (text: string) => string;
  readonly upper: (text: string) => string;
  /** Replaces each character with the one that stands for all that LIKE takes for it. */
  readonly likeFormOf: (text: string) => string;
  /** What escapes a wildcard if the statement names nothing. */
  readonly escape?: string;
  /** What a pattern that ends in its escape character does. */
  readonly lastEscape: 'fails' | 'is literal' | 'matches nothing';
  /** For which text it holds that what the database takes for equal has equal tokens. */
  readonly tokensHoldFor: 'all' | 'basic Latin' | 'nothing';
  /** What applies once the column has passed through a function or a cast, if that differs. */
  readonly ofExpressions?: Collation;
  /** What LOWER and UPPER do to a parameter, if that differs. */
  readonly ofParameters?: Pick<Collation, 'lower' | 'upper'>;
}

/** What a database says about one character. */
export interface CharacterFacts {
  readonly character: string;
  readonly lower: string;
  readonly upper: string;
  /** Its weight at each level of comparison, as text that compares as the weights do. */
  readonly weights: readonly string[];
}

const BEYOND_SURROGATES = /[\ud800-\uffff]/g;
const compareUnits = (a: string, b: string): number => (a < b ? -1 : a > b ? 1 : 0);

/** The order of UTF-8 bytes. UTF-16 differs from it only in putting surrogates before the units from U+E000. */
const BY_CODE_POINT: Ordering = {
  keyOf: (text) =>
    text.replace(BEYOND_SURROGATES, (unit) =>
      String.fromCharCode(unit.charCodeAt(0) + (unit < '\ue000' ? 0x2000 : -0x800)),
    ),
  compare: compareUnits,
};

/** The parts from which an adapter puts its database's collation together. */
export const Collations = {
  /** Texts are equal only if they are the same, as in PostgreSQL. */
  orderOf(locale: string, options?: Intl.CollatorOptions): Ordering {
    if (locale === 'binary') return BY_CODE_POINT;
    const collator = new Intl.Collator(locale, options);
    return {
      keyOf: (text) => text,
      compare: (a, b) =>
        collator.compare(a, b) || compareUnits(BY_CODE_POINT.keyOf(a), BY_CODE_POINT.keyOf(b)),
    };
  },

  /** Replaces the characters that the map has. */
  mapping(map: ReadonlyMap<string, string>): (text: string) => string {
    const ascii = Array.from({ length: 128 }, (_unused, code) => String.fromCharCode(code));
    const builtIn = [
      (text: string): string => text.toLowerCase(),
      (text: string): string => text.toUpperCase(),
    ].find((convert) => ascii.every((character) => convert(character) === (map.get(character) ?? character)));
    return (text) => {
      if (builtIn && !/[^ -~]/.test(text)) return builtIn(text);
      let result = '';
      for (const character of text) result += map.get(character) ?? character;
      return result;
    };
  },

  /**
   * A collation that gives each character its weights, as MySQL's do. `pads` says that trailing spaces do not count.
   * From the code `likeByCodeFrom` on, LIKE tells characters apart whatever they weigh.
   */
  async weighted(
    facts: readonly CharacterFacts[],
    weightsOfOther: (character: string) => readonly string[],
    { pads, likeByCodeFrom }: { pads: boolean; likeByCodeFrom: number },
  ): Promise<Omit<Collation, 'escape' | 'lastEscape'>> {
    const weights = new Map<string, readonly string[]>();
    const [lower, upper, standIns, firstWith] = [0, 1, 2, 3].map(() => new Map<string, string>());
    const standInFor = (character: string, own: readonly string[]): string => {
      const weight = own.join('\0\0');
      if (!firstWith.has(weight)) firstWith.set(weight, character);
      return firstWith.get(weight) as string;
    };
    const pacer = new Pacer();
    for (const fact of facts) {
      const { character } = fact;
      weights.set(character, fact.weights);
      if (fact.lower !== character) lower.set(character, fact.lower);
      if (fact.upper !== character) upper.set(character, fact.upper);
      const standIn = standInFor(character, fact.weights);
      if (standIn !== character) standIns.set(character, standIn);
      if (pacer.isDue()) await pacer.pause();
    }
    const weightsOf = (character: string): readonly string[] =>
      weights.get(character) ?? weightsOfOther(character);
    const space = weightsOf(' ');
    const agreesWithTokens = (character: string): boolean => {
      const standIn = standIns.get(character) ?? character;
      return weightsOf(character)[0].length === space[0].length && folded(standIn) === folded(character);
    };
    return {
      lower: Collations.mapping(lower),
      upper: Collations.mapping(upper),
      likeFormOf(text): string {
        let result = '';
        for (const character of text) {
          const standIn = weights.has(character)
            ? standIns.get(character)
            : firstWith.get(weightsOfOther(character).join('\0\0'));
          result +=
            (character.codePointAt(0) as number) >= likeByCodeFrom ? character : (standIn ?? character);
        }
        return result;
      },
      order: {
        keyOf(text): string {
          const levels = space.map(() => '');
          for (const character of text) {
            const own = weightsOf(character);
            for (let level = 0; level < levels.length; level++) levels[level] += own[level] ?? '';
          }
          return levels.join('\0\0');
        },
        compare: pads
          ? (a, b): number => compareUnits(a.padEnd(b.length, space[0]), b.padEnd(a.length, space[0]))
          : compareUnits,
      },
      tokensHoldFor: facts.every(({ character }) => !isBasicLatin(character) || agreesWithTokens(character))
        ? 'basic Latin'
        : 'nothing',
    };
  },
};
