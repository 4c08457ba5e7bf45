import { ConfigurationException, type DecryptOptions, ErrorCode, type FieldEncrypter } from '../../core';
import { describeCiphertext } from '../../core/codec/formats/recognize';
import { searchedWalk } from '../../core/objects/clear-values';
import { loadPeer } from '../../core/peers';
import { classesHintedIn } from '../../core/schema/class-transformer';
import { TEMP } from '../../core/schema/schema';
import { everythingIn, isSearchable } from '../../support/object-graph';
import { type Class, isObject, isPlainObject } from '../../support/values';

interface ClassTransformer {
  plainToInstance(type: Class, plain: unknown, options?: object): unknown;
}

/** The compiler gives `Object` for an interface and `Array` for any array, which say nothing. */
export function isKnownClass(type: Class | undefined): type is Class {
  return typeof type === 'function' && type.name !== 'Object' && type.name !== 'Array';
}

/** Decrypts a copy of what came over the wire, where it lost its class. */
export async function decryptIncoming(
  encrypter: FieldEncrypter,
  value: unknown,
  options: DecryptOptions,
  fix: string,
): Promise<unknown> {
  const hasClass = isSearchable(value) && (options.type || encrypter.willProcess(value, { search: true }));
  const { values, sites } = searchedWalk(TEMP, hasClass && value, undefined, options.type);
  const stored = sites.map(({ holder, storageKey }) => storageKey && holder[storageKey]);
  const covered = new Set([...values.map(({ original }) => original), ...stored]);
  for (const part of everythingIn(value)) {
    if (covered.has(part) || !describeCiphertext(part, false)) continue;
    throw new ConfigurationException(
      ErrorCode.UnknownClass,
      `Ciphertext came outside any known class. ${fix}`,
    );
  }
  return hasClass ? await encrypter.decrypt(value, { ...options, copy: true, search: true }) : value;
}

/** Whether the value is still plain, and its class leads to personal data. */
export function needsInstances(value: unknown, type: Class): boolean {
  if (![value].flat().some(isPlainObject)) return false;
  const reachable = new Set([type]);
  for (const candidate of reachable) for (const hinted of classesHintedIn(candidate)) reachable.add(hinted);
  return [...reachable].some((type) => TEMP.planOf(type));
}

export function asInstances(value: unknown, type: Class, options?: object): unknown {
  const transformer = loadPeer('class-transformer', 'Turning a message into a DTO') as ClassTransformer;
  const convert = (item: unknown): unknown =>
    !isObject(item) || item instanceof type ? item : transformer.plainToInstance(type, item, options);
  return Array.isArray(value) ? value.map(convert) : convert(value);
}
