import { isMap, isUint8Array } from 'node:util/types';
import { asBuffer, isList, isObject } from './values';

/** Plain JSON for people to read: bytes in Base64, dates in ISO 8601, big integers as text. */
export function jsonSafe(value: unknown): unknown {
  if (typeof value === 'bigint' || (typeof value === 'number' && !Number.isFinite(value)))
    return String(value);
  if (!isObject(value)) return value ?? null;
  if (isUint8Array(value)) return asBuffer(value).toString('base64');
  if (isList(value)) return Array.from(value, jsonSafe);
  if (isMap(value) && [...value.keys()].some(isObject)) return Array.from(value, jsonSafe);
  if ('toJSON' in value && typeof value.toJSON === 'function')
    return jsonSafe((value.toJSON as () => unknown).call(value));
  const entries = isMap(value) ? [...value] : Object.entries(value);
  return Object.fromEntries(entries.map(([key, member]) => [String(key), jsonSafe(member)]));
}
