import { isMap, isSet } from 'node:util/types';
import { defineData, isList, isObject, isPlainObject, type Properties } from '../../../support/values';
import { PersonalValue } from '../../codec/personal-value';

export type Collection = unknown[] | Set<unknown> | Map<unknown, unknown> | Properties;
export type Entry = [key: unknown, value: unknown];

export function isKeyed(value: unknown): value is Map<unknown, unknown> | Properties {
  return isMap(value) || isPlainObject(value);
}

/** The objects in any nesting of arrays and sets. */
export function membersOf(list: unknown[] | Set<unknown>): object[] {
  const members: object[] = [];
  const lists = new Set([list]);
  for (const inner of lists) {
    for (const member of inner) {
      if (isList(member)) lists.add(member);
      else if (isObject(member)) members.push(member);
    }
  }
  return members;
}

/** The entries in order. The members of arrays and sets have no key. */
export function entriesOf(collection: Collection): Entry[] {
  if (isList(collection)) return Array.from(collection, (member) => [undefined, member]);
  return isMap(collection) ? [...collection] : Object.entries(collection);
}

export function emptyLike(collection: Collection): Collection {
  const prototype = Object.getPrototypeOf(collection) as object | null;
  if (isPlainObject(collection)) return Object.create(prototype) as Properties;
  const empty: Collection = Array.isArray(collection) ? [] : isSet(collection) ? new Set() : new Map();
  return Object.getPrototypeOf(empty) === prototype
    ? empty
    : (Object.setPrototypeOf(empty, prototype) as Collection);
}

/** Replaces the content. Keys or members that are equal fall together: first position, last value. */
export function refill(collection: Collection, entries: readonly Entry[]): void {
  if (Array.isArray(collection)) {
    entries.forEach(([, member], index) => (collection[index] = member));
  } else if (isList(collection)) {
    collection.clear();
    for (const [, member] of entries) collection.add(member);
  } else if (isMap(collection)) {
    collection.clear();
    for (const [key, value] of entries) collection.set(key, value);
  } else {
    for (const key of Object.keys(collection)) Reflect.deleteProperty(collection, key);
    for (const [key, value] of entries) defineData(collection, String(key), value);
  }
}

/** A collection as the walk found it, with a `PersonalValue` or another snapshot where something may change. */
export class CollectionSnapshot {
  private result?: Collection;

  constructor(
    private readonly source: Collection,
    private readonly entries: readonly Entry[],
    /** False when another field has the same collection and will change it. */
    private readonly ownsSource: boolean,
  ) {}

  /** The collection for the property to hold. What must change in place is left to `deferred`. */
  build(deferred: (() => void)[]): Collection {
    if (this.result) return this.result;
    const { source } = this;
    const entries = this.entries.map(([key, value]): Entry => [
      outcome(key, deferred),
      outcome(value, deferred),
    ]);
    const isSame = (entry: Entry, index: number): boolean =>
      entry.every((part, side) => part === originalOf(this.entries[index][side]));
    if (this.ownsSource && entries.every(isSame)) return (this.result = source);
    if (this.ownsSource && Object.isExtensible(source)) {
      deferred.push(() => refill(source, entries));
      return (this.result = source);
    }
    this.result = emptyLike(source);
    refill(this.result, entries);
    return Object.isFrozen(source) ? (Object.freeze(this.result) as Collection) : this.result;
  }

  /** Every personal value inside, at any depth. */
  get values(): PersonalValue[] {
    return this.entries
      .flat()
      .flatMap((part) =>
        part instanceof CollectionSnapshot ? part.values : part instanceof PersonalValue ? [part] : [],
      );
  }

  get original(): Collection {
    return this.source;
  }
}

function outcome(part: unknown, deferred: (() => void)[]): unknown {
  if (part instanceof PersonalValue) return part.value;
  return part instanceof CollectionSnapshot ? part.build(deferred) : part;
}

function originalOf(part: unknown): unknown {
  return part instanceof PersonalValue || part instanceof CollectionSnapshot ? part.original : part;
}
