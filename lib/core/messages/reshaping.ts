// Serializers and users' interceptors turn instances into plain objects, which no longer say what is personal in
// them. These functions compare what went in with what came out.

import { everythingIn, isSearchable } from '../../support/object-graph';
import { type Class, defineData, isObject, isPlainObject, type Properties } from '../../support/values';
import { TEXT_PREFIX } from '../codec/formats/default-format';
import { describeCiphertext } from '../codec/formats/recognize';
import type { PersonalValue } from '../codec/personal-value';
import { ConfigurationException, ErrorCode } from '../exceptions';
import { personalValuesIn } from '../objects/clear-values';
import type { ClassPlan } from '../schema/plan';
import type { Schema } from '../schema/schema';

/** In any case of letters and of any length, so that it also finds what is left of a ciphertext. */
const CIPHERTEXT_REMAINS = /gdpr2:[\w-]*/gi;

/** A serializer's output, laid over the instances that it was made from. */
export class Reshaped {
  /** The output with the classes of the source, ready to be protected. */
  readonly withClasses: unknown;
  /** The values outside personal fields that the source did not hold in the same place. */
  private readonly computed: unknown[] = [];
  private readonly personalValues: readonly PersonalValue[];

  constructor(
    private readonly schema: Schema,
    source: unknown,
    type: Class | undefined,
    private readonly output: unknown,
  ) {
    this.personalValues = personalValuesIn(schema, source, undefined, type);
    this.withClasses = this.restore(source, output, schema.planOf(type));
  }

  get mayHoldPersonalDataElsewhere(): boolean {
    return this.computed.length > 0 && this.personalValues.length > 0;
  }

  /** Throws if a personal value has been copied to a place that is not personal. */
  requireNothingMoved(what: string): void {
    const computed = textsIn(this.computed);
    for (const { value, rule } of this.personalValues) {
      if (!textsIn(value).some((personal) => computed.some((text) => text.includes(personal)))) continue;
      throw new ConfigurationException(
        ErrorCode.SerializerDefeatsProtection,
        `${what} has a schema that copies ${rule.label} to another property, where it would be sent clear. Make that property a decorated field of the class.`,
      );
    }
  }

  /** The protected form of `withClasses`, made as plain as the output was, so that no `toJSON` adds to it. */
  withoutClasses(protectedValue: unknown, output = this.output): unknown {
    if (Array.isArray(output) && Array.isArray(protectedValue))
      return protectedValue.map((member, at) => this.withoutClasses(member, output[at] ?? null));
    if (!isPlainObject(output) || !isSearchable(protectedValue)) return protectedValue;
    return mapValues(protectedValue, (member, key) => this.withoutClasses(member, output[key] ?? null));
  }

  private restore(source: unknown, output: unknown, named?: ClassPlan): unknown {
    if (Array.isArray(output))
      return output.map((member, at) =>
        this.restore(Array.isArray(source) ? source[at] : undefined, member, named),
      );
    if (isPlainObject(output))
      return this.restoreObject(isObject(source) ? (source as Properties) : {}, output, named);
    const isKnown = output === source || (isObject(output) && this.schema.planOfInstance(output));
    if (!isKnown) this.computed.push(output);
    return output;
  }

  private restoreObject(source: Properties, output: Properties, named: ClassPlan | undefined): object {
    const plan = this.schema.planOfInstance(source) ?? named;
    const declared = new Map(plan?.properties.map((property) => [property.property, property]));
    const restored = mapValues(output, (member, key) => {
      if (declared.get(key)?.rules.length) return member;
      // A getter may have made its value from personal ones.
      return this.restore(declared.has(key) || Object.hasOwn(source, key) ? source[key] : undefined, member);
    });
    if (!plan) return restored;
    // The subject's id may be among what the serializer left out. It comes back hidden, and is not sent.
    for (const [key, value] of Object.entries(source)) {
      if (!Object.hasOwn(output, key) && !declared.has(key)) Object.defineProperty(restored, key, { value });
    }
    return Object.setPrototypeOf(restored, Object.getPrototypeOf(source) as object) as object;
  }
}

/** Throws if a serializer has changed a ciphertext, since nobody could read it any more. */
export function requireCiphertextsIntact(input: unknown, output: unknown, what: string): void {
  const sent = ciphertextRemainsIn(output);
  if (sent.length === 0) return;
  const made = new Set(ciphertextRemainsIn(input));
  if (sent.every((ciphertext) => made.has(ciphertext))) return;
  throw new ConfigurationException(
    ErrorCode.SerializerDefeatsProtection,
    `${what} has a serializer that changes a field after it is encrypted, so that it could never be decrypted. Change the value in the handler instead.`,
  );
}

/** Whether the output has a new text that was made from a ciphertext of the input, as `'Dear ' + name` is. */
export function hasTextMadeFromCiphertext(input: unknown, output: unknown): boolean {
  const given = new Set(everythingIn(input));
  const newTexts = [...everythingIn(output)].filter((part) => typeof part === 'string' && !given.has(part));
  const remains = ciphertextRemainsIn(newTexts).filter(({ length }) => length > TEXT_PREFIX.length);
  if (remains.length === 0) return false;
  const ciphertexts = ciphertextRemainsIn(input).map((ciphertext) => ciphertext.toLowerCase());
  return remains
    .map((text) => text.toLowerCase())
    .some((text) => ciphertexts.some((whole) => whole.startsWith(text) || text.startsWith(whole)));
}

/** What each ciphertext in `stored` has become in `decrypted`, which is a copy of it. */
export function clearValuesOf(stored: unknown, decrypted: unknown): Map<unknown, unknown> {
  const clearValues = new Map<unknown, unknown>();
  const pairs = new Map([[stored, decrypted]]);
  for (const [before, after] of pairs) {
    if (after !== undefined && describeCiphertext(before, false)) clearValues.set(before, after);
    if (!isSearchable(before) || !isObject(after)) continue;
    for (const [key, member] of Object.entries(before)) pairs.set(member, (after as Properties)[key]);
  }
  return clearValues;
}

/** The ciphertexts that can be reached through plain objects and arrays alone. */
export function looseCiphertextsIn(value: unknown): unknown[] {
  const parts = new Set([value]);
  for (const part of parts)
    if (isPlainContainer(part)) for (const member of Object.values(part)) parts.add(member);
  return [...parts].filter((part) => describeCiphertext(part, false));
}

/** A copy of the plain objects and arrays in a value, with each ciphertext in them exchanged for its clear value. */
export function withClearValues(value: unknown, clearValues: ReadonlyMap<unknown, unknown>): unknown {
  const copies = new Map<object, object>();
  const copyOf = (part: unknown): unknown => {
    if (!isPlainContainer(part)) return clearValues.has(part) ? clearValues.get(part) : part;
    if (!copies.has(part)) copies.set(part, Array.isArray(part) ? [] : {});
    return copies.get(part);
  };
  const result = copyOf(value);
  for (const [source, copy] of copies)
    for (const [key, member] of Object.entries(source)) defineData(copy, key, copyOf(member));
  return result;
}

function isPlainContainer(value: unknown): value is Properties {
  return Array.isArray(value) || isPlainObject(value);
}

function mapValues(object: object, map: (member: unknown, key: string) => unknown): object {
  const mapped = {};
  for (const [key, member] of Object.entries(object)) defineData(mapped, key, map(member, key));
  return mapped;
}

function textsIn(value: unknown): string[] {
  return [...everythingIn(value)]
    .filter((part) => typeof part === 'string' || typeof part === 'number')
    .map((part) => String(part).trim().toLowerCase())
    .filter((text) => text !== '');
}

function ciphertextRemainsIn(value: unknown): string[] {
  return [...everythingIn(value)].flatMap((part) =>
    typeof part === 'string' ? (part.match(CIPHERTEXT_REMAINS) ?? []) : [],
  );
}
