import type { QueryRunner } from 'typeorm';
import { type Collation, Collations } from '../../core/spi';
import { mapPaced } from '../../support/pacer';

/** The first code of the third plane. From here on, a collation goes by the code or takes all characters for one. */
const UNLISTED = 0x20000;
const CODES_PER_QUERY = 0x4000;

type Facts = Parameters<typeof Collations.weighted>[0][number];

/** Asks MySQL or MariaDB for the weight and the case of every character, so that any of their collations is followed. */
export async function mysqlCollation(name: string, runner: QueryRunner): Promise<Collation> {
  const inCollation = (text: string): string =>
    `(CONVERT(${text} USING ${name.split('_')[0]}) COLLATE ${name})`;
  const emoji = (code: string): string => inCollation(`CONVERT(UNHEX('${code}') USING utf32)`);
  const [{ pads, same, alike }] = (await runner.query(
    `SELECT ${inCollation("'a'")} = ${inCollation("'a '")} AS pads,
      ${emoji('0001F600')} = ${emoji('0001F642')} AS same, ${emoji('0001F600')} LIKE ${emoji('0001F642')} AS alike`,
  )) as Record<string, unknown>[];
  const hasLevels = /_0900_as_/.test(name);

  const digit = `(${Array.from({ length: 128 }, (_unused, n) => `SELECT ${n} AS n`).join(' UNION ALL ')})`;
  const ifChanged = (fold: string): string =>
    `IF(HEX(${fold}(c)) = HEX(c), NULL, HEX(CONVERT(${fold}(c) USING utf8mb4)))`;
  // A character that the column's character set lacks becomes a question mark, and is left out.
  const factsFrom = async (first: number, end: number): Promise<Facts[]> => {
    const rows = (await runner.query(
      `SELECT n, HEX(WEIGHT_STRING(c)) AS weight, ${ifChanged('LOWER')} AS lower, ${ifChanged('UPPER')} AS upper
      FROM (SELECT n, ${inCollation('CONVERT(UNHEX(LPAD(HEX(n), 8, 0)) USING utf32)')} AS c
        FROM (SELECT ${first} + 128 * high.n + low.n AS n FROM ${digit} high, ${digit} low) codes
        WHERE n < ${end} AND n NOT BETWEEN 55296 AND 57343) characters
      WHERE n = 63 OR HEX(c) <> '3F' ORDER BY n`,
    )) as { n: unknown; weight: string; lower: string | null; upper: string | null }[];
    return mapPaced(rows, ({ n, weight, lower, upper }): Facts => {
      const character = String.fromCodePoint(Number(n));
      const textOf = (hex: string | null): string =>
        hex === null ? character : Buffer.from(hex, 'hex').toString();
      const levels = hasLevels ? weight.split(/(?<=^(?:....)*)0000/) : [weight];
      return { character, lower: textOf(lower), upper: textOf(upper), weights: levels.map(bytesOf) };
    });
  };

  let facts: Facts[] = [];
  for (let first = 0; first < UNLISTED; first += CODES_PER_QUERY)
    facts = facts.concat(await factsFrom(first, first + CODES_PER_QUERY));
  const [one, another] = await factsFrom(UNLISTED, UNLISTED + 2);
  const areAlike = one !== undefined && one.weights[0] === another.weights[0];
  const weightsOfOther = (character: string): readonly string[] => {
    if (areAlike) return one.weights;
    const code = (character.codePointAt(0) as number).toString(16).padStart(8, '0');
    return [(one?.weights[0] ?? '\xff\xff') + bytesOf(code), ...(one?.weights.slice(1) ?? [])];
  };
  return {
    ...(await Collations.weighted(facts, weightsOfOther, {
      pads: Number(pads) === 1,
      likeByCodeFrom: Number(same) > Number(alike) ? 0x10000 : Infinity,
    })),
    escape: '\\',
    lastEscape: 'is literal',
  };
}

function bytesOf(hex: string): string {
  return Buffer.from(hex, 'hex').toString('latin1');
}
