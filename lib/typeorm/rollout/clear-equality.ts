import { holdsCiphertext } from '../model/ciphertext-checks';
import type { IndexColumn, PersonalColumn } from '../model/protected-entity';
import type { Comparison } from '../query/column-uses';
import type { Translation } from '../query/translation';
import type { Row } from '../seam/internals';
import { evidentSpellingsOf, inAnyCase, lowerCasesOf, needsFolding, type Value } from './spellings';

/** A parameter that no SQL names. It has the `Spellings` of a statement. */
export const SPELLINGS = 'gdpr_spellings';
/** For each column that has clear rows, by label: the clear values that were found behind each token. */
export type Spellings = Map<string, Map<unknown, Value[]>>;

/** One comparison, with the SQL for its columns and what it looks for. */
export interface Equality {
  readonly comparison: Comparison;
  readonly index: IndexColumn;
  readonly indexed: string;
  readonly stored: string;
  readonly values: readonly (Value | null)[];
}

export function mayBeClear({ rollout, label }: PersonalColumn, parameters: Row): boolean {
  return rollout !== undefined || (spellingsIn(parameters)?.has(label) ?? false);
}

/**
 * True, false or NULL, for a column with both kinds of rows. An encrypted value is found by its token. A clear one is
 * found by itself, since a release without this library may have left its token missing or stale.
 */
export function equalityInRollout(equality: Equality, translation: Translation): string {
  const { comparison, index, indexed, stored, values } = equality;
  const { target } = comparison.field;
  const { column, label } = target;
  const among = (name: string, list: readonly unknown[]): string => {
    const unique = [...new Set(list)];
    if (unique.length === 0) return `${name} <> ${name}`;
    return translation.dialect === 'postgres'
      ? `${name} = ANY(${translation.bind(unique)})`
      : `${name} IN (${translation.bind(unique, true)})`;
  };
  const given = values.filter((value) => value !== null);
  const tokens = given.flatMap((value) => translation.tokens.toFind(index.scheme, value));
  const found = spellingsIn(translation.parameters)?.get(label);
  const spellings = [
    ...given.flatMap((value) => evidentSpellingsOf(value, index)),
    ...tokens.flatMap((token) => found?.get(token) ?? []),
  ];
  const tests = [
    `(${among(indexed, tokens)} AND ${indexed} IS NOT NULL AND (${holdsCiphertext(column, stored)}))`,
    among(stored, values.includes(null) ? [...spellings, null] : spellings),
  ];
  if (spellings.length > 0 && needsFolding(target, comparison.fold !== undefined))
    tests.push(inAnyCase(target, indexed, among(`LOWER(${stored})`, lowerCasesOf(spellings))));
  const test = tests.join(' OR ');
  return comparison.operator === 'same' ? `((${test}) AND ${stored} IS NOT NULL)` : `(${test})`;
}

function spellingsIn(parameters: Row): Spellings | undefined {
  const spellings = parameters[SPELLINGS];
  return spellings instanceof Map ? (spellings as Spellings) : undefined;
}
