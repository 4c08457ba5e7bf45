import { AssertionError } from 'node:assert';
import { invalidOption, leakedFieldsIn } from '../core/spi';
import type { Class } from '../support/values';

/** Options of {@link assertNoClearPersonalData}. */
export interface ClearDataOptions {
  /** The class of the value, or of its members, if they are plain objects. */
  type?: Class;
  /** The clear objects that the value was made from. Their personal values must appear nowhere in it. */
  from?: object;
}

/**
 * Throws an `AssertionError` that names each decorated field which is not encrypted. For rows, JSON text and
 * anything else without decorators, pass `type` or `from`.
 */
export function assertNoClearPersonalData(value: unknown, { type, from }: ClearDataOptions = {}): void {
  const fields = leakedFieldsIn(value, type, from);
  if (!fields)
    throw invalidOption(
      'There is no decorated value to check, so this could never fail. Pass { type } or { from }.',
    );
  if (fields.length > 0)
    throw new AssertionError({ message: `Clear personal data in ${fields.join(', ')}.` });
}
