import { CIPHERTEXT_PREFIXES } from '../../core/spi';
import { isBinaryColumn } from '../model/column-types';
import type { IndexColumn, PersonalColumn } from '../model/protected-entity';
import { isMysql } from '../sql';

// How SQL finds a clear row that has no token yet, although it may be spelled otherwise than the value that is sought.

export type Value = string | Uint8Array;

/** The clear values that are known to have this value's token. Text that looks like ciphertext is never stored clear. */
export function evidentSpellingsOf(value: Value, { scheme }: IndexColumn): Value[] {
  if (typeof value !== 'string') return [value];
  const { normalize = (text): string => text } = scheme;
  const normal = normalize(value);
  const texts = normalize(normal) === normal ? [value, normal] : [value];
  return texts.filter((text) => !text.startsWith(CIPHERTEXT_PREFIXES.text));
}

/** MySQL's usual collations ignore case by themselves, unless the statement asks for LOWER or UPPER. */
export function needsFolding({ column, index }: PersonalColumn, isAskedFor = false): boolean {
  if (!index?.scheme.ignoresCase || isBinaryColumn(column)) return false;
  return (
    isAskedFor || !isMysql(column.entityMetadata.connection) || /_(bin|cs)$/.test(column.collation ?? '')
  );
}

/** Some databases fold only the letters of ASCII. */
export function lowerCasesOf(values: readonly Value[]): string[] {
  return values
    .map(String)
    .flatMap((text) => [text.toLowerCase(), text.replace(/[A-Z]+/g, (letters) => letters.toLowerCase())]);
}

/** By the step 'migrate' no token is stale, so the test on LOWER need not read the rows that have one. */
export function inAnyCase({ rollout }: PersonalColumn, indexed: string, testOnLower: string): string {
  return rollout === 'migrate' ? `(${indexed} IS NULL AND ${testOnLower})` : testOnLower;
}
