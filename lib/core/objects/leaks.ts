import { isDate } from 'node:util/types';
import { everythingIn } from '../../support/object-graph';
import { asBuffer, type Class, isTextOrBytes } from '../../support/values';
import { describeCiphertext } from '../codec/formats/recognize';
import { Schema } from '../schema/schema';
import { isClear, personalValuesIn } from './clear-values';
import { leadsToDecorated } from './walk/copy';

/**
 * The labels of the fields that are clear in the value, and of those whose clear value in `from` turns up anywhere
 * in it. It gives `undefined` if there is nothing decorated to look at.
 */
export function leakedFieldsIn(
  value: unknown,
  type: Class | undefined,
  from: object | undefined,
): string[] | undefined {
  const schema = new Schema();
  const originals = personalValuesIn(schema, from, undefined).filter(isClear);
  const own = personalValuesIn(schema, value, undefined, type);
  if (own.length + originals.length === 0 && !leadsToDecorated(schema, Object(value) as object))
    return undefined;
  const haystack = textsIn(value);
  const leaked = originals.filter(({ value: original }) =>
    textsIn(original).some((needle) =>
      spellingsOf(needle).some((spelling) => haystack.some((text) => text.includes(spelling))),
    ),
  );
  return [...new Set([...own.filter(isClear), ...leaked].map(({ rule }) => rule.label))];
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
