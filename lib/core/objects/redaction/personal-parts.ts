import { EventEmitter } from 'node:events';
import { isMap, isMapIterator, isNativeError, isPromise, isSet, isSetIterator } from 'node:util/types';
import { isSearchable } from '../../../support/object-graph';
import { isObject, isPlainObject, type Properties } from '../../../support/values';
import { declarationCount } from '../../schema/declarations';
import type { ClassPlan } from '../../schema/plan';
import { Schema } from '../../schema/schema';
import { hasWholeShape, type Shape, shapesOf } from '../../schema/shapes';

/** Most log lines have a few objects and no cycle, and keeping a set of them would cost more than the search. */
const OBJECTS_BEFORE_A_SET = 32;
const LONGEST_SEARCHED_ARRAY = 1_000_000;

/** Logs belong to no application, and what they need is the same in every Schema. */
export const schema = new Schema();

let shapesByFirstField = new Map<string, Shape[]>();
let shapesSeenAt = -1;

function currentShapes(): ReadonlyMap<string, Shape[]> {
  if (shapesSeenAt !== declarationCount()) {
    shapesSeenAt = declarationCount();
    shapesByFirstField = new Map();
    for (const shape of shapesOf(schema)) {
      const [first] = shape.personal;
      shapesByFirstField.set(first, [...(shapesByFirstField.get(first) ?? []), shape]);
    }
  }
  return shapesByFirstField;
}

/** The plans of the classes that a plain object has all decorated properties of, as `{ ...customer }` has. */
export function plansResembledBy(object: Properties): ClassPlan[] {
  return Object.keys(object)
    .flatMap((key) => currentShapes().get(key) ?? [])
    .filter((shape) => hasWholeShape(object, shape))
    .flatMap(({ type }) => schema.planOf(type) ?? []);
}

/** Sockets and streams lead to the whole process. Of a request, only what the application put on it is searched. */
export function isInternal(emitter: object, key: PropertyKey): boolean {
  if (typeof key !== 'string' || key.startsWith('_')) return true;
  const value: unknown = Object.getOwnPropertyDescriptor(emitter, key)?.value;
  return !isObject(value) || (value instanceof EventEmitter && !schema.planOfInstance(value));
}

/** Node prints what these hold, and nothing else can read that without waiting or using it up. */
export function showsUnreadableContent(value: object): boolean {
  return isPromise(value) || isMapIterator(value) || isSetIterator(value);
}

export function isError(value: object): value is Error {
  return value instanceof Error || isNativeError(value);
}

/** Whether a logger could find personal data in the value. What cannot be searched counts as personal. */
export function mayHoldPersonalData(value: unknown): boolean {
  if (!isObject(value)) return false;
  // A getter or a toJSON may log, and so begin a second search.
  const search = idleSearch ?? new Search();
  idleSearch = undefined;
  try {
    return search.finds(value);
  } catch {
    return true;
  } finally {
    idleSearch = search.reset();
  }
}

/** One is kept alive. If a full garbage collection found none, V8 would drop the code that it optimized for them. */
let idleSearch: Search | undefined;

/** It runs for every log line, so the commonest kinds of object are told first, and by the cheapest tests. */
class Search {
  private count = 0;
  private seen?: Set<object> = undefined;

  reset(): this {
    this.count = 0;
    this.seen = undefined;
    return this;
  }

  finds(value: object): boolean {
    if (++this.count > OBJECTS_BEFORE_A_SET) {
      if ((this.seen ??= new Set()).has(value)) return false;
      this.seen.add(value);
    }
    if (Array.isArray(value)) return value.length > LONGEST_SEARCHED_ARRAY || this.findsAmong(value);
    if (value.constructor === Object) return this.findsInProperties(value as Properties);
    if (schema.planOfInstance(value)) return true;
    if (isError(value)) {
      const { cause, errors } = value as Partial<AggregateError>;
      return this.findsAmong([cause, errors]) || this.findsInProperties(value as object as Properties);
    }
    if (showsUnreadableContent(value)) return true;
    if (isSet(value) || isMap(value)) return this.findsAmong([...value]);
    const isEmitter = value instanceof EventEmitter;
    if (!isEmitter && !isSearchable(value)) return false;
    if (isPlainObject(value)) return this.findsInProperties(value);
    const keys = Reflect.ownKeys(value).filter((key) =>
      isEmitter ? !isInternal(value, key) : isShown(value, key),
    );
    return this.findsAmong(keys.map((key): unknown => Reflect.get(value, key))) || this.findsInJson(value);
  }

  private findsInProperties(object: Properties): boolean {
    const shapesByKey = currentShapes();
    let isEmpty = true;
    for (const key in object) {
      isEmpty = false;
      const child = object[key];
      if (isObject(child) && this.finds(child)) return true;
      const shapes = shapesByKey.get(key);
      if (shapes !== undefined && resemblesAny(object, shapes)) return true;
    }
    // On Node 20, the constructor of an iterator is Object.
    if (isEmpty && showsUnreadableContent(object)) return true;
    return object.toJSON !== undefined && this.findsInJson(object);
  }

  private findsAmong(children: readonly unknown[]): boolean {
    for (let at = 0; at < children.length; at++) {
      const child = children[at];
      if (isObject(child) && this.finds(child)) return true;
    }
    return false;
  }

  private findsInJson(object: object): boolean {
    const shown = jsonOf(object);
    return shown !== object && isObject(shown) && this.finds(shown);
  }
}

function resemblesAny(object: Properties, shapes: readonly Shape[]): boolean {
  return shapes.some((shape) => hasWholeShape(object, shape));
}

/** An error's `cause` and `errors` are not enumerable, and loggers print them all the same. */
export function isShown(object: object, key: PropertyKey): boolean {
  if (Object.prototype.propertyIsEnumerable.call(object, key)) return true;
  return (key === 'cause' || key === 'errors') && isError(object);
}

/** What `JSON.stringify` would take in the object's place. It is how content in `#private` fields gets out. */
export function jsonOf(object: object): unknown {
  const { toJSON } = object as { toJSON?: unknown };
  return typeof toJSON === 'function' ? toJSON.call(object) : object;
}
