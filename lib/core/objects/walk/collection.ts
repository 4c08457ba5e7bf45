import { isMap, isSet } from 'node:util/types';
import { defineData, isList, isObject, isPlainObject, type Properties } from '../../../support/values';
import { PersonalValue } from '../../codec/personal-value';

export type Collection = unknown[] | Set<unknown> | Map<unknown, unknown> | Properties;
export type Entry = [key: unknown, value: unknown];
type Deferred = (() => void)[];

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
export function* entriesOf(collection: Collection): Generator<Entry> {
  if (isList(collection)) for (const member of collection) yield [undefined, member];
  else if (isMap(collection)) yield* collection;
  else for (const key of Object.keys(collection)) yield [key, collection[key]];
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
export function refill(collection: Collection, entries: Iterable<Entry>): void {
  if (Array.isArray(collection)) {
    let index = 0;
    for (const [, member] of entries) collection[index++] = member;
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

  /** `keys` is empty for an array or a set. The two are kept apart, since a pair for each entry doubles the memory. */
  constructor(
    private readonly source: Collection,
    private readonly keys: readonly unknown[],
    private readonly members: readonly unknown[],
    /** False when another field has the same collection and will change it. */
    private readonly ownsSource: boolean,
  ) {}

  /**
   * The collection for the property to hold. What must change in place is left to `deferred`. Without that list,
   * nothing is changed in place.
   */
  build(deferred: Deferred | undefined): Collection {
    if (this.result) return this.result;
    const { source } = this;
    const keys = this.keys.map((key) => outcome(key, deferred));
    const members = this.members.map((member) => outcome(member, deferred));
    if (this.ownsSource && areOriginals(keys, this.keys) && areOriginals(members, this.members))
      return (this.result = source);
    if (deferred && this.ownsSource && Object.isExtensible(source)) {
      deferred.push(() => refill(source, zip(keys, members)));
      return (this.result = source);
    }
    this.result = emptyLike(source);
    refill(this.result, zip(keys, members));
    return Object.isFrozen(source) ? (Object.freeze(this.result) as Collection) : this.result;
  }

  /** Every personal value inside, at any depth. */
  get values(): PersonalValue[] {
    return [...this.keys, ...this.members].flatMap((part) =>
      part instanceof CollectionSnapshot ? part.values : part instanceof PersonalValue ? [part] : [],
    );
  }

  get original(): Collection {
    return this.source;
  }
}

function* zip(keys: readonly unknown[], members: readonly unknown[]): Generator<Entry> {
  for (let index = 0; index < members.length; index++) yield [keys[index], members[index]];
}

function areOriginals(outcomes: readonly unknown[], parts: readonly unknown[]): boolean {
  return outcomes.every((result, index) => result === originalOf(parts[index]));
}

function outcome(part: unknown, deferred: Deferred | undefined): unknown {
  if (part instanceof PersonalValue) return part.value;
  return part instanceof CollectionSnapshot ? part.build(deferred) : part;
}

function originalOf(part: unknown): unknown {
  return part instanceof PersonalValue || part instanceof CollectionSnapshot ? part.original : part;
}
