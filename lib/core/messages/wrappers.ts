import { EventEmitter } from 'node:events';
import { childrenOf, isSearchable } from '../../support/object-graph';
import { isObject } from '../../support/values';
import { requireTransparent } from '../objects/walk/wrappers';
import type { Schema } from '../schema/schema';

/** The objects in a message that may put more on the wire than a search finds in them. */
export function wrappersIn(message: unknown): object[] {
  const wrappers: object[] = [];
  const objects = new Set(isObject(message) ? [message] : []);
  for (const object of objects) {
    if (object instanceof EventEmitter) wrappers.push(object);
    if (!isSearchable(object)) continue;
    if ('toJSON' in object) wrappers.push(object);
    for (const child of childrenOf(object)) if (isObject(child)) objects.add(child);
  }
  return wrappers;
}

/** A message in which nothing personal is found is passed on as it is, so the walk never gets to refuse these. */
export function requireNothingHidden(schema: Schema, message: unknown): void {
  for (const wrapper of wrappersIn(message)) {
    if (!schema.planOfInstance(wrapper)) requireTransparent(schema, wrapper, 'A message');
  }
}
