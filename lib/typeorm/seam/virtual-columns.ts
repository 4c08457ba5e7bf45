import { isObject } from '../../support/values';
import { Boxed } from './boxed-values';
import { type Column, intercept, type Row } from './internals';

const clearValues = new WeakMap<object, unknown>();
const fingerprinters = new WeakMap<Column, (clear: unknown) => Buffer>();
const derived = new WeakSet<Column>();

/** The object that has the column's property: the entity, or an embedded object in it. */
export function holderOf(column: Column, entity: unknown): Row | undefined {
  let holder = entity;
  for (const name of column.embeddedMetadata?.parentPropertyNames ?? [])
    holder = (holder as Row | undefined)?.[name];
  return isObject(holder) ? (holder as Row) : undefined;
}

/** A buffer that carries the clear value of a serialized field wherever TypeORM moves or compares its storage column. */
export function carrierOf(clear: unknown, fingerprint: Buffer = Buffer.alloc(0)): Buffer {
  clearValues.set(fingerprint, clear);
  return fingerprint;
}

export function clearValueOf(value: unknown): { clear: unknown } | undefined {
  return isObject(value) && clearValues.has(value) ? { clear: clearValues.get(value) } : undefined;
}

/**
 * Makes a storage column read and write the clear property. So `create`, `merge` and `save` carry the clear
 * value, and notice a change to it, since TypeORM compares buffers by content.
 */
export function mirrorClearProperty(
  column: Column,
  property: string,
  fingerprintOf: (clear: unknown) => Buffer,
): void {
  const isNew = !fingerprinters.has(column);
  fingerprinters.set(column, fingerprintOf);
  if (!isNew) return;
  intercept<Column, [unknown, boolean?], unknown>(column, 'getEntityValue', (self, original, args) => {
    const stored = original.apply(self, args);
    const clear = holderOf(column, args[0])?.[property];
    if (clear === undefined || stored instanceof Boxed) return stored;
    if (clear === null) return stored || null;
    return typeof clear === 'function' ? clear : carrierOf(clear, fingerprinters.get(column)?.(clear));
  });
  intercept<Column, [Row, unknown], void>(column, 'setEntityValue', (self, original, [entity, value]) => {
    const carried = value === null ? { clear: null } : clearValueOf(value);
    original.call(self, entity, carried ? undefined : value);
    if (carried) (holderOf(column, entity) as Row)[property] = carried.clear;
  });
}

/** Makes TypeORM blind to what an entity holds in a column that only the integration writes. */
export function ignoreEntityValue(column: Column): void {
  if (derived.has(column)) return;
  derived.add(column);
  intercept<Column, [unknown, boolean?], unknown>(column, 'getEntityValue', (self, original, args) => {
    const value = original.apply(self, args);
    // Conditions ask for the transformed value, and may name the column.
    return value instanceof Boxed || args[1] ? value : undefined;
  });
  // save() would give the entity a property that its class does not have.
  intercept<Column, [Row, unknown], void>(column, 'setEntityValue', (self, original, args) => {
    if (column.isSelect || args[1] !== null) original.apply(self, args);
  });
}
