import { isDeepStrictEqual } from 'node:util';
import { jsonSafe } from '../../support/json-safe';
import { processWide } from '../../support/process-wide';
import { isObject, type Properties } from '../../support/values';
import type { PersonalValue } from '../codec/personal-value';

/** Why a field holds its replacement value. A value whose retention has ended is `'erased'`. */
export type ReplacementCause = 'erased' | 'restricted';

/** What decryption left in one property, if some of that is a replacement. */
export interface Replaced {
  readonly cause: ReplacementCause;
  /** The property's own personal values, each with the ciphertext that it came from. */
  readonly values: readonly PersonalValue[];
  /** Where a serialized value had its ciphertext. */
  readonly storageKey?: string;
}

/** The note that an object's property was given a replacement. */
export interface ReplacementMark extends Replaced {
  readonly property: string;
  readonly given: unknown;
  /** What `given` looked like then, since an object can be changed in place. */
  readonly snapshot: unknown;
}

const marks = processWide('replacement-marks', () => ({
  byObject: new WeakMap<object, ReplacementMark[]>(),
  byTag: new WeakMap<symbol, ReplacementMark>(),
  hasRestricted: false,
}));

/**
 * The properties of a decrypted object or a loaded entity that hold a replacement, each with the cause, such as
 * `{ email: 'restricted' }`. It tells how things stood at the time of decryption, and does not ask the key store.
 */
export function replacedFieldsOf<T extends object>(object: T): { [Key in keyof T]?: ReplacementCause } {
  const standing = marksOn(object).filter((mark) => isUnchanged(object, mark));
  return Object.fromEntries(standing.map(({ property, cause }) => [property, cause])) as {
    [Key in keyof T]?: ReplacementCause;
  };
}

export function replacedAmong(values: readonly PersonalValue[], storageKey?: string): Replaced | undefined {
  if (values.some(({ isRestricted }) => isRestricted)) return { cause: 'restricted', values, storageKey };
  return values.some(({ isErased }) => isErased) ? { cause: 'erased', values: [] } : undefined;
}

/**
 * Notes what the property holds now. A restricted value is still stored, so a copy of the object must not overwrite
 * it either. The object therefore gets a symbol with no value, which copies take along. With `survivesSpread`,
 * `{ ...object }` does so too.
 */
export function markReplaced(
  holder: object,
  property: string,
  replaced: Replaced,
  survivesSpread = false,
): void {
  const given = (holder as Properties)[property];
  const mark: ReplacementMark = { ...replaced, property, given, snapshot: snapshotOf(given) };
  const others = marks.byObject.get(holder)?.filter((other) => other.property !== property) ?? [];
  marks.byObject.set(holder, [...others, mark]);
  if (mark.cause !== 'restricted') return;
  marks.hasRestricted = true;
  const tag = Symbol(`${property} is restricted`);
  marks.byTag.set(tag, mark);
  Reflect.defineProperty(holder, tag, { enumerable: survivesSpread, configurable: true, writable: true });
}

/** False until this process has read a restricted value. Until then, writes need not look for marks. */
export function hasRestrictedMarks(): boolean {
  return marks.hasRestricted;
}

/** The newest mark of each property. */
export function marksOn(holder: object): ReplacementMark[] {
  const tags = marks.hasRestricted ? Object.getOwnPropertySymbols(holder) : [];
  const all = [...tags.flatMap((tag) => marks.byTag.get(tag) ?? []), ...(marks.byObject.get(holder) ?? [])];
  return all.length > 1 ? [...new Map(all.map((mark) => [mark.property, mark])).values()] : all;
}

export function restrictedMarkOn(holder: object, property: string): ReplacementMark | undefined {
  return marksOn(holder).find((mark) => mark.property === property && mark.cause === 'restricted');
}

/** Whether the property still holds what decryption gave it. */
export function isUnchanged(holder: object, { property, snapshot }: ReplacementMark): boolean {
  return isDeepStrictEqual(snapshotOf((holder as Properties)[property]), snapshot);
}

function snapshotOf(value: unknown): unknown {
  try {
    return isObject(value) ? jsonSafe(value) : value;
  } catch {
    // A transformer may give an object that contains itself. It is then known by its identity.
    return value;
  }
}

/** What an ORM's adapter needs, to mark the entities that it hydrates and to spare their ciphertext. */
export const ReplacementMarks = {
  mark: markReplaced,
  areInUse: hasRestrictedMarks,
  restrictedOn: restrictedMarkOn,
  isUnchanged,
};
