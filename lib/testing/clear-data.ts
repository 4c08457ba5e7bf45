import { AssertionError } from 'node:assert';
import { isDate } from 'node:util/types';
import { describeCiphertext } from '../core/codec/formats/recognize';
import { isClear, personalValuesIn } from '../core/objects/clear-values';
import { leadsToDecorated } from '../core/objects/walk/copy';
import { TEMP } from '../core/schema/schema';
import { invalidOption } from '../core/spi';
import { everythingIn } from '../support/object-graph';
import { asBuffer, type Class, isTextOrBytes } from '../support/values';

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
  const originals = personalValuesIn(TEMP, from, undefined).filter(isClear);
  const own = personalValuesIn(TEMP, value, undefined, type);
  if (own.length + originals.length === 0 && !leadsToDecorated(TEMP, Object(value) as object)) {
    throw invalidOption(
      'There is no decorated value to check, so this could never fail. Pass { type } or { from }.',
    );
  }
  const haystack = textsIn(value);
  const leaked = originals.filter(({ value: original }) =>
    textsIn(original).some((needle) =>
      spellingsOf(needle).some((spelling) => haystack.some((text) => text.includes(spelling))),
    ),
  );
  const fields = new Set([...own.filter(isClear), ...leaked].map(({ rule }) => rule.label));
  if (fields.size > 0)
    throw new AssertionError({ message: `Clear personal data in ${[...fields].join(', ')}.` });
}

/** A short value would turn up in ciphertext by chance, so that is left out. */
function textsIn(value: unknown): Buffer[] {
  return [...everythingIn(value)]
    .map((part) => (isDate(part) ? part.toJSON() : part))
    .filter(isTextOrBytes)
    .filter((part) => part.length > 0 && !describeCiphertext(part, false))
    .map((part) =>
      typeof part === 'string' ? Buffer.from(part.replace(/gdpr2:[\w-]{50,}/g, '')) : asBuffer(part),
    );
}

function spellingsOf(bytes: Buffer): (Buffer | string)[] {
  return [bytes, JSON.stringify(bytes.toString()).slice(1, -1)];
}
