import { EventEmitter } from 'node:events';
import { isMap, isPromise } from 'node:util/types';
import { childrenOf, everythingIn, isSearchable } from '../../../support/object-graph';
import { isList, isObject, typeNameOf } from '../../../support/values';
import { DataException, ErrorCode } from '../../exceptions';
import type { PropertyPlan } from '../../schema/plan';
import type { Schema } from '../../schema/schema';
import { leadsToDecorated } from './copy';

/**
 * Throws for an object that keeps decorated instances where the walk cannot see them, since they would stay clear.
 * `label` is the `@DeepPersonalData` property that holds it, if it was not merely met in a search.
 */
export function requireTransparent(schema: Schema, wrapper: object, label: string | undefined): void {
  const isOpaque = isSearchable(wrapper)
    ? showsMoreAsJson(schema, wrapper)
    : label !== undefined && (isPromise(wrapper) || emitterLeadsToDecorated(schema, wrapper));
  if (!isOpaque) return;
  throw new DataException(
    ErrorCode.UnsupportedValue,
    `${label ?? 'The value'} holds a ${typeNameOf(wrapper)}, whose content cannot be reached through its properties. Take the ` +
      `content out first, or keep it in a public property.`,
  );
}

/** Throws if two reads of a property gave different objects. The copies would be encrypted, and the originals not. */
export function requireStable(first: unknown, second: unknown, { scope, label }: PropertyPlan): void {
  if (holdSameObjects(first, second, scope !== undefined)) return;
  throw new DataException(
    ErrorCode.NotWritable,
    `${label} gives a new object each time that it is read. Put @DeepPersonalData on the property that keeps it.`,
  );
}

function holdSameObjects(first: unknown, second: unknown, isRecord = false): boolean {
  if (Object.is(first, second)) return true;
  if (!isObject(first) || !isObject(second) || !(isRecord || isList(first) || isMap(first))) return false;
  const others = [...childrenOf(second)];
  return [...childrenOf(first)].every((child, index) => holdSameObjects(child, others[index]));
}

function emitterLeadsToDecorated(schema: Schema, value: object): boolean {
  if (!(value instanceof EventEmitter)) return false;
  return [...childrenOf(value)].some((child) => isObject(child) && leadsToDecorated(schema, child));
}

/** `toJSON` is how content in `#private` fields gets out. */
function showsMoreAsJson(schema: Schema, wrapper: object): boolean {
  const { toJSON } = wrapper as { toJSON?: unknown };
  if (typeof toJSON !== 'function') return false;
  let shown: unknown;
  try {
    shown = toJSON.call(wrapper);
  } catch {
    return false;
  }
  if (!isObject(shown) || !leadsToDecorated(schema, shown)) return false;
  const reachable = new Set(everythingIn(wrapper));
  return [...everythingIn(shown)].some(
    (part) => isObject(part) && schema.planOfInstance(part) && !reachable.has(part),
  );
}
