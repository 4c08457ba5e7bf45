import { recognizeAcrossCopies } from '../../support/process-wide';
import { type Class, isObject } from '../../support/values';

/** The field that a provider is asked about. */
export interface PersonalField {
  readonly owner: Class;
  readonly property: string;
  readonly group: string;
  /** The decorator's `replacement` option. */
  readonly replacement: unknown;
  /** `'string'`, `'bytes'`, or the serializer's name for the type, such as `'Date'`. */
  readonly valueType: string;
}

const EMPTY_VALUES = new Map<string, () => unknown>([
  ['string', (): string => ''],
  ['number', (): number => 0],
  ['bigint', (): bigint => 0n],
  ['boolean', (): boolean => false],
  ['Array', (): unknown[] => []],
  ['Set', (): Set<unknown> => new Set()],
  ['Map', (): Map<unknown, unknown> => new Map()],
]);

/**
 * Decides what an erased value reads as. Extend it, and pass it to the encrypter for all fields or as the
 * `replacement` option for one.
 */
export class ReplacementValueProvider {
  /** The `replacement` option if it suits the type, else an empty string, number or collection, else `null`. */
  replacementValue(
    { replacement, valueType }: PersonalField,
    _storedPartialValue: Buffer | undefined,
  ): unknown {
    const isUsable = typeof replacement === 'string' ? valueType === 'string' : replacement !== undefined;
    if (isUsable && replacement !== this) return isObject(replacement) ? ownCopy(replacement) : replacement;
    return EMPTY_VALUES.get(valueType)?.() ?? null;
  }

  /** Bytes to keep beside the ciphertext. They are not encrypted, and they outlive erasure. */
  partialValueForStorage(_field: PersonalField, _value: unknown): Uint8Array | null | undefined {
    return undefined;
  }
}

recognizeAcrossCopies(ReplacementValueProvider, 'ReplacementValueProvider');

/** Each erased object gets its own, so that changing one changes no other. */
function ownCopy(value: object): unknown {
  if (Buffer.isBuffer(value)) return Buffer.from(value);
  return Object.setPrototypeOf(structuredClone(value), Object.getPrototypeOf(value) as object | null);
}
