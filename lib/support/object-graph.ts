import { EventEmitter } from 'node:events';
import { isAnyArrayBuffer, isDate, isMap, isPromise } from 'node:util/types';
import { isList, isObject, type Properties } from './values';

/** Whether a search looks inside. Sockets and streams are emitters, and lead to the whole process. */
export function isSearchable(value: unknown): value is object {
  if (!isObject(value) || ArrayBuffer.isView(value) || isDate(value)) return false;
  return !isAnyArrayBuffer(value) && !isPromise(value) && !(value instanceof EventEmitter);
}

/** What a serializer would find directly inside the value. */
export function childrenOf(value: object): Iterable<unknown> {
  if (isList(value)) return value;
  return isMap(value) ? [...value.keys(), ...value.values()] : Object.values<unknown>(value as Properties);
}

/** The value and all that is inside it, each object once. */
export function* everythingIn(value: unknown): Generator<unknown> {
  const seen = new Set([value]);
  for (const part of seen) {
    yield part;
    if (isSearchable(part)) for (const child of childrenOf(part)) seen.add(child);
  }
}
