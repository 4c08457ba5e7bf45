import { isSet, isUint8Array } from 'node:util/types';

/** A class, abstract or not, whatever its constructor takes. */
export type Class<T = object> = abstract new (...args: never[]) => T;

export type Properties = Record<string, unknown>;

export function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}

/** True for object literals, also those of another realm, such as the one outside Jest's sandbox. */
export function isPlainObject(value: unknown): value is Properties {
  if (!isObject(value)) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === Object.prototype || prototype === null || Object.getPrototypeOf(prototype) === null;
}

/** Asks the prototype, because parsed input may carry a `constructor` property of its own. */
export function classOf(value: object): Class | undefined {
  return (Object.getPrototypeOf(value) as { constructor?: Class } | null)?.constructor;
}

/** A class and its superclasses, the most general first. */
export function lineageOf(type: Class): Class[] {
  const lineage: Class[] = [];
  for (let at: unknown = type; typeof at === 'function' && at.prototype; at = Object.getPrototypeOf(at)) {
    lineage.unshift(at as Class);
  }
  return lineage;
}

/** Sets a property without running a setter, so that a key such as `__proto__` stays data. */
export function defineData(target: object, key: PropertyKey, value: unknown): void {
  Object.defineProperty(target, key, { value, writable: true, enumerable: true, configurable: true });
}

/** Names a value's type for a message, and never its content. */
export function typeNameOf(value: unknown): string {
  if (value === null) return 'null';
  return isObject(value) ? classOf(value)?.name || 'Object' : typeof value;
}

/** A `Buffer` over the same memory. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

/** Undoes what `JSON.stringify` does to a `Buffer`. Any other value is returned as it is. */
export function reviveBuffer(value: unknown): unknown {
  if (!isPlainObject(value) || value.type !== 'Buffer' || Object.keys(value).length !== 2) return value;
  const { data } = value;
  const isByte = (byte: unknown): boolean => typeof byte === 'number' && (byte & 0xff) === byte;
  return Array.isArray(data) && data.every(isByte) ? Buffer.from(data as number[]) : value;
}

export function toArray<T>(value: T | readonly T[] | undefined): readonly T[] {
  if (value === undefined) return [];
  return Array.isArray(value) ? (value as readonly T[]) : [value as T];
}

export function* chunksOf<T>(items: readonly T[], size: number): Generator<T[]> {
  for (let start = 0; start < items.length; start += size) yield items.slice(start, start + size);
}

export async function* batchesOf<T>(
  items: AsyncIterable<T> | Iterable<T>,
  size: number,
): AsyncGenerator<T[]> {
  let batch: T[] = [];
  for await (const item of items) {
    if (batch.push(item) < size) continue;
    yield batch;
    batch = [];
  }
  if (batch.length > 0) yield batch;
}

export function isList(value: unknown): value is unknown[] | Set<unknown> {
  return Array.isArray(value) || isSet(value);
}

export function isTextOrBytes(value: unknown): value is string | Uint8Array {
  return typeof value === 'string' || isUint8Array(value);
}
