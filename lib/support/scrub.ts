export const REDACTED = '[redacted]';

/** A shorter value turns up in any text by chance. */
const SHORTEST = 3;
const WORD_CHARACTER = /[a-z\d]/i;

/** The text with `[redacted]` wherever one of the values stands in it, other than inside a longer word. */
export function scrub(text: string, values: Iterable<string>): string {
  const longestFirst = [...values]
    .filter(({ length }) => length >= SHORTEST)
    .sort((a, b) => b.length - a.length);
  return longestFirst.reduce(
    (rest, value) =>
      rest.replaceAll(value, (_match, at: number) =>
        WORD_CHARACTER.test(rest.charAt(at - 1) + rest.charAt(at + value.length)) ? value : REDACTED,
      ),
    text,
  );
}
