import { isTextOrBytes } from '../../support/values';
import { isTextColumn } from '../model/column-types';
import type { PersonalColumn } from '../model/protected-entity';
import { equalityInRollout, mayBeClear } from '../rollout/clear-equality';
import {
  arrayProblemOf,
  type Comparison,
  type DistinctCount,
  type Misuse,
  type Ordering,
} from './column-uses';
import type { PersonalField } from './scope';
import type { Fold, Operator } from './syntax/predicates';
import type { Translation } from './translation';

// Each use of a personal column ends in one of these functions, which gives SQL for it or throws.

export const EQUALITIES: readonly Operator[] = ['=', 'same', 'in', 'any'];
/** No value has this token. */
const NO_TOKEN = '';
/** A search replaces its comparisons and orderings before they get here, wherever it can. */
const NOT_SEARCHED =
  'it can be searched only in a select, or in the WHERE of an update or a delete, and only when that is executed.';

const PROBLEMS: Record<Misuse['as'], string> = {
  operand:
    'SQL cannot compute with it, or compare it with anything but parameters and strings. Do that in code. If another column is meant, qualify its name.',
  row: 'SQL cannot work on its whole row. Name the other columns.',
  group: 'equal values do not group together. Group by its blind index.',
  distinct:
    'DISTINCT cannot see which values are equal. Select the primary key too, or select its blind index.',
  set: 'UNION, INTERSECT and EXCEPT cannot see which values are equal. Use UNION ALL.',
  copy: 'SQL would copy its ciphertext to another column. Load the rows and write them.',
  'nested-write': 'it cannot be written in a common table expression. Execute that write by itself.',
};

export function refusalOf({ field, as }: Misuse, translation: Translation): Error {
  return translation.refusal(field, `is encrypted, so ${PROBLEMS[as]}`);
}

export function sqlForComparison(comparison: Comparison, translation: Translation): string {
  const { field, operator, isNegated, fold, clause } = comparison;
  const { index } = field.target;
  const refusal = (problem: string): Error => translation.refusal(field, `is encrypted, so ${problem}`);
  if (field.target.search && !(index && EQUALITIES.includes(operator))) throw refusal(NOT_SEARCHED);
  if (!EQUALITIES.includes(operator))
    throw refusal(`the database cannot apply ${operator.toUpperCase()} to it. Add @Searchable().`);
  if (!index) throw refusal('a condition on it would match nothing. Add @BlindIndex() or @Searchable().');
  if (fold && !index.scheme.ignoresCase)
    throw refusal(
      `${fold.toUpperCase()} needs an index that ignores case. Use @BlindIndex({ normalize: 'case' }) or @Searchable().`,
    );
  if (clause === 'HAVING' && translation.dialect === 'mysql')
    throw refusal('HAVING cannot reach its index. Put the condition in WHERE.');
  const problem = arrayProblemOf(comparison, translation.parameters);
  if (problem) throw translation.refusal(field, problem);
  const sql = equality(comparison, index, translation);
  return isNegated ? `(NOT ${sql})` : sql;
}

export function sqlForOrdering({ field }: Ordering, translation: Translation): string {
  const problem = field.target.search ? NOT_SEARCHED : 'the database cannot sort by it. Add @Searchable().';
  throw translation.refusal(field, `is encrypted, so ${problem}`);
}

/** A value that has no token, as one that is erased, differs from all others. */
export function sqlForDistinctCount({ field }: DistinctCount, translation: Translation): string {
  const { index, column } = field.target;
  if (!index || !isTextColumn(column))
    throw refusalOf({ kind: 'misuse', field, as: 'distinct' }, translation);
  if (mayBeClear(field.target, translation.parameters))
    throw translation.refusal(
      field,
      'is in a rollout, where equal values may differ in their tokens, so its distinct values cannot be counted. Finish the rollout.',
    );
  if (translation.tokens.isRotating && !index.isUnique)
    throw translation.refusal(
      field,
      'has two tokens for each value while the index secret is rotated, so its distinct values cannot be counted. Finish the rotation.',
    );
  return `COALESCE(${beside(field, index.name, translation)}, ${beside(field, column.databaseName, translation)})`;
}

/** The values that a comparison may find through a blind index, and NULL if that is among them. */
export function valuesLookedUp(
  comparison: Comparison,
  translation: Translation,
): (string | Uint8Array | null)[] {
  const { index } = comparison.field.target;
  if (!index || !EQUALITIES.includes(comparison.operator)) return [];
  if (comparison.fold && !index.scheme.ignoresCase) return [];
  return valuesIn(comparison, index.scheme.ignoresCase, translation).filter(
    (value) => value === null || canEqual(value, comparison.fold, translation),
  );
}

/** The SQL for a column of the same row. */
function beside(field: PersonalField, name: string, translation: Translation): string {
  if (field.origin && !field.isDerived && !field.isUncertain)
    return `${field.origin.table.qualifier}.${translation.escape(name)}`;
  throw translation.refusal(
    field,
    field.isDerived
      ? 'is encrypted, and its index does not come through a subquery. Put the condition inside the subquery.'
      : 'is encrypted, and a name in the SQL may or may not mean it. Qualify that name with its alias.',
  );
}

/** True, false or NULL as on clear values. A value that has no token, as one that is erased, equals nothing. */
function equality(
  comparison: Comparison,
  index: NonNullable<PersonalColumn['index']>,
  translation: Translation,
): string {
  const { field, operator } = comparison;
  const [indexed, stored] = [index.name, field.target.column.databaseName].map((name) =>
    beside(field, name, translation),
  );
  const tokens = valuesIn(comparison, index.scheme.ignoresCase, translation).flatMap((value) => {
    if (value === null) return null;
    return canEqual(value, comparison.fold, translation)
      ? (translation.tokens.toFind(index.scheme, value) as string[])
      : NO_TOKEN;
  });
  const hasNull = tokens.includes(null);
  if (tokens.length === 0) return '(0 = 1)';
  if (operator === 'same' && hasNull) return `(${stored} IS NULL)`;
  if (mayBeClear(field.target, translation.parameters)) {
    const values = valuesLookedUp(comparison, translation);
    return equalityInRollout({ comparison, index, indexed, stored, values }, translation);
  }
  // PostgreSQL takes an array as one parameter, however long it is.
  const isArray = operator === 'any' && translation.dialect === 'postgres';
  const test = isArray
    ? `${indexed} = ANY(${translation.bind(tokens)})`
    : `${indexed} IN (${translation.bind(tokens, true)})`;
  if (hasNull) return `(${test})`;
  return operator === 'same'
    ? `(${test} AND ${indexed} IS NOT NULL)`
    : `(${test} AND (${indexed} IS NOT NULL OR ${stored} IS NULL))`;
}

function valuesIn(
  { field, operator, operands }: Comparison,
  ignoresCase: boolean,
  translation: Translation,
): (string | Uint8Array | null)[] {
  const foldCase = (text: string, fold: Fold): string => {
    if (ignoresCase || /^[\0-\x7f]*$/.test(text)) return foldAscii(text, fold);
    throw translation.refusal(
      field,
      `is compared with ${fold.toUpperCase()} of text that databases fold differently. Fold it in code.`,
    );
  };
  const given = operands.flatMap((operand) => translation.valuesOf(operand, foldCase));
  // MySQL's driver turns an array into a list by itself.
  const takesArray = operator === 'any' || (operator === 'in' && translation.dialect === 'mysql');
  return (takesArray ? given.flat() : given).map((value) => {
    if (value == null || isTextOrBytes(value)) return value ?? null;
    // MySQL would compare as numbers, and the others compare as text.
    if (Number.isSafeInteger(value) && translation.dialect !== 'mysql') return (value as number).toString();
    throw translation.refusal(field, 'can be compared only with strings or buffers.');
  });
}

/** What LOWER gives has no capitals, and so equals no text that has some. MySQL's usual collations overlook that. */
function canEqual(value: string | Uint8Array, fold: Fold | undefined, { dialect }: Translation): boolean {
  return !fold || dialect === 'mysql' || typeof value !== 'string' || foldAscii(value, fold) === value;
}

function foldAscii(text: string, fold: Fold): string {
  return text.replace(/[a-z]+/gi, (letters) =>
    fold === 'lower' ? letters.toLowerCase() : letters.toUpperCase(),
  );
}
