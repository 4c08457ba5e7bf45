import type { Collation } from './collation';
import type { Fragment } from './tokens';

const ANY_TEXT = -1;
const ANY_CHARACTER = -2;
/** No character has this code. */
const IMPOSSIBLE = -3;

/** A pattern of SQL's LIKE. It is not made a regular expression, which a user's `%a%a%a…` could keep busy for hours. */
export class LikePattern {
  /** The stretches between the wildcards. */
  readonly fragments: Fragment[] = [];
  readonly endsInEscape: boolean;
  private readonly codes: number[] = [];

  constructor(
    pattern: string,
    escape: string | undefined,
    private readonly collation: Collation,
  ) {
    let isEscaped = false;
    let fragment = { text: '', isAtStart: true };
    this.fragments.push(fragment);
    const addLiteral = (character: string): void => {
      fragment.text += character;
      for (const part of collation.likeFormOf(character)) this.codes.push(part.codePointAt(0) as number);
    };
    for (const character of pattern) {
      if (isEscaped || (character !== escape && character !== '%' && character !== '_')) {
        addLiteral(character);
        isEscaped = false;
      } else if (character === escape) isEscaped = true;
      else {
        this.codes.push(character === '%' ? ANY_TEXT : ANY_CHARACTER);
        this.fragments.push((fragment = { text: '', isAtStart: false }));
      }
    }
    this.endsInEscape = isEscaped;
    if (isEscaped && collation.lastEscape === 'is literal') addLiteral(escape as string);
    else if (isEscaped) this.codes.push(IMPOSSIBLE);
  }

  /** After a mismatch, only the latest `%` needs to take one more character. */
  matches(value: string): boolean {
    const { codes } = this;
    const text = this.collation.likeFormOf(value);
    const after = (at: number): number => at + ((text.codePointAt(at) as number) > 0xffff ? 2 : 1);
    let [inText, inPattern, retryInText, retryInPattern] = [0, 0, 0, -1];
    while (inText < text.length) {
      const code = codes.at(inPattern);
      if (code === ANY_TEXT) {
        retryInPattern = ++inPattern;
        retryInText = inText;
      } else if (code === ANY_CHARACTER || code === text.codePointAt(inText)) {
        inPattern++;
        inText = after(inText);
      } else if (retryInPattern < 0) return false;
      else {
        inPattern = retryInPattern;
        inText = retryInText = after(retryInText);
      }
    }
    while (codes.at(inPattern) === ANY_TEXT) inPattern++;
    return inPattern === codes.length;
  }
}
