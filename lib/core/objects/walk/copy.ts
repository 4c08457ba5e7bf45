import { isMap } from 'node:util/types';
import { childrenOf, isSearchable } from '../../../support/object-graph';
import { Pacer } from '../../../support/pacer';
import { defineData, isList, isObject, isPlainObject, type Properties } from '../../../support/values';
import type { Schema } from '../../schema/schema';
import { emptyLike, entriesOf, type Entry, refill } from './collection';

/**
 * Copies an object graph with its classes, shared references and cycles. An instance of an undecorated class
 * may have state that cannot be copied, so it is shared with the original unless it leads to personal data.
 */
export async function copyGraph<T>(schema: Schema, root: T, rootIsTyped = false): Promise<T> {
  const copies = new Map<object, object>();
  const harmless = new Set<object>();
  const copyOf = (value: unknown, isForced = false): unknown => {
    if (!isObject(value)) return value;
    let copy = copies.get(value);
    if (copy) return copy;
    if (isList(value) || isMap(value)) copy = emptyLike(value);
    else if (
      (isForced && isSearchable(value)) ||
      isPlainObject(value) ||
      leadsToDecorated(schema, value, harmless)
    ) {
      copy = Object.create(Object.getPrototypeOf(value) as object | null) as object;
    } else return value;
    copies.set(value, copy);
    return copy;
  };

  const result = copyOf(root, rootIsTyped) as T;
  if (rootIsTyped && Array.isArray(root)) for (const item of root) copyOf(item, true);
  const pacer = new Pacer();
  // The loop also reaches the copies that it adds, so depth costs no stack.
  for (const [source, copy] of copies) {
    if (Array.isArray(source)) {
      for (const member of source) {
        (copy as unknown[]).push(copyOf(member));
        if (pacer.isDue()) await pacer.pause();
      }
    } else if (isList(source) || isMap(source)) {
      const entries: Entry[] = [];
      for (const [key, value] of entriesOf(source)) {
        entries.push([copyOf(key), copyOf(value)]);
        if (pacer.isDue()) await pacer.pause();
      }
      refill(copy as typeof source, entries);
    } else copyProperties(source, copy, copyOf);
    if (Object.isFrozen(source) && (isList(source) || isMap(source)) && source !== root) Object.freeze(copy);
    if (pacer.isDue()) await pacer.pause();
  }
  return result;
}

/** Copies each value on its own, for values that go separate ways: two events may share a part but not a subject. */
export async function copyEach<T>(schema: Schema, values: readonly T[], areTyped = false): Promise<T[]> {
  const copies: T[] = [];
  const pacer = new Pacer();
  for (const value of values) {
    copies.push(await copyGraph(schema, value, areTyped));
    if (pacer.isDue()) await pacer.pause();
  }
  return copies;
}

function copyProperties(source: object, copy: object, copyOf: (value: unknown) => unknown): void {
  for (const key of Reflect.ownKeys(source)) {
    const descriptor = Object.getOwnPropertyDescriptor(source, key) as PropertyDescriptor;
    if (!descriptor.enumerable || typeof key === 'symbol') {
      // Serializers skip these, and frameworks keep their context in them.
      Object.defineProperty(copy, key, { ...descriptor, ...('value' in descriptor && { writable: true }) });
    } else if (key in copy) {
      defineData(copy, key, copyOf((source as Properties)[key]));
    } else {
      (copy as Properties)[key] = copyOf((source as Properties)[key]);
    }
  }
}

/** Whether a decorated instance can be reached from the value. `harmless` remembers the fruitless searches. */
export function leadsToDecorated(schema: Schema, value: object, harmless = new Set<object>()): boolean {
  if (schema.planOfInstance(value)) return true;
  if (!isSearchable(value) || harmless.has(value)) return false;
  const seen = new Set([value]);
  for (const node of seen) {
    for (const child of childrenOf(node)) {
      if (!isObject(child) || harmless.has(child)) continue;
      if (schema.planOfInstance(child)) return true;
      if (isSearchable(child)) seen.add(child);
    }
  }
  for (const node of seen) harmless.add(node);
  return false;
}
