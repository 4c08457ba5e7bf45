import type { PersonalField } from './scope';
import type { Fold, Operand, Operator } from './syntax/predicates';
import type { Span } from './syntax/tokenizer';

/** A column, as one side of a comparison or as a term of ORDER BY. The span is all that a translation replaces. */
export interface Located extends Span {
  readonly field: PersonalField;
  /** Set if the column is inside LOWER or UPPER. */
  readonly fold?: Fold;
}

/** A personal column on the left, and values on the right. Find operators arrive as the SQL that TypeORM gives them. */
export interface Comparison extends Located {
  readonly kind: 'comparison';
  readonly operator: Operator;
  readonly isNegated: boolean;
  /** They are made of parameters and literals alone. */
  readonly operands: readonly Operand[];
  /** The keyword of the clause that it is in. */
  readonly clause: string;
}

/** A term of a statement's ORDER BY. Its span leaves the direction out. */
export interface Ordering extends Located {
  readonly kind: 'ordering';
  readonly isDescending: boolean;
  readonly nulls?: 'first' | 'last';
}

/** A column in COUNT(DISTINCT …), without the primary key. */
export interface DistinctCount extends Located {
  readonly kind: 'distinct-count';
}

/** `:name IS NULL`, which an optional condition has beside its comparison. */
export interface ParameterTest extends Span {
  readonly kind: 'parameter-test';
  readonly name: string;
  readonly isNegated: boolean;
}

/** What has no meaning on ciphertext, whatever index there is. */
export interface Misuse {
  readonly kind: 'misuse';
  readonly field: PersonalField;
  readonly as: 'operand' | 'row' | 'group' | 'distinct' | 'set' | 'copy' | 'nested-write';
}

/** All that a statement does with personal columns, other than to select them, count them or test them for NULL. */
export type ColumnUse = Comparison | Ordering | DistinctCount | ParameterTest | Misuse;

/** PostgreSQL would parse text that is given to ANY or ALL as an array, so it must not be taken for one value. */
export function arrayProblemOf(
  { operator, operands }: Comparison,
  parameters: Record<string, unknown>,
): string | undefined {
  const isArray = (operand: Operand): boolean =>
    operand.kind === 'parameter' && Array.isArray(parameters[operand.name] ?? []);
  return operator !== 'any' || operands.every(isArray)
    ? undefined
    : 'is compared with an array that is written as text. Pass an array as a parameter.';
}
