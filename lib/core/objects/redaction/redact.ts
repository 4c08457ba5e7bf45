import { EventEmitter } from 'node:events';
import { inspect } from 'node:util';
import { isMap } from 'node:util/types';
import { everythingIn } from '../../../support/object-graph';
import { REDACTED, scrub } from '../../../support/scrub';
import { classOf, defineData, isList, isObject, isPlainObject } from '../../../support/values';
import type { ClassPlan, PropertyPlan } from '../../schema/plan';
import { hasHiddenState } from '../json/type-registry';
import { emptyLike, entriesOf, type Entry, refill } from '../walk/collection';
import { planOfNested } from '../walk/nested-class';
import { hiddenKeysOf, keysReadBy } from './hidden-keys';
import {
  isError,
  isInternal,
  isShown,
  jsonOf,
  mayHoldPersonalData,
  plansResembledBy,
  schema,
  showsUnreadableContent,
} from './personal-parts';

/** A getter can make new objects without end. */
const MOST_COPIES = 250_000;

/**
 * A copy in which each personal field reads `'[redacted]'`, for logs and error reports. It needs no key, never throws,
 * and leaves the value as it is. A part that cannot be read is `'[redacted]'` too.
 */
export function redact<T>(value: T): T {
  return (isObject(value) ? new Redaction().run(value) : value) as T;
}

/** The same, but a value with nothing personal in it is returned as it is, which costs a logger far less. */
export function redactIfNeeded<T>(value: T): T {
  return mayHoldPersonalData(value) ? redact(value) : value;
}

/** The `@DeepPersonalData` property that a part lies under, which alone says what its plain objects are. */
interface Nesting {
  readonly property: PropertyPlan;
  readonly holder: object;
  readonly isInsideKeyed: boolean;
}

class Redaction {
  private readonly copies = new Map<object, unknown>();
  private readonly nestedCopies = new Map<object, unknown>();
  /** Each fills one copy, and may add more. So depth costs no stack. */
  private readonly fillings: (() => void)[] = [];
  private readonly errors: Error[] = [];
  private readonly hidden: unknown[] = [];

  run(root: object): unknown {
    const result = this.copyOf(root);
    for (const fill of this.fillings) orRedacted(fill);
    // A message often quotes the person that the error is about.
    for (const error of this.errors) {
      const texts = (): string[] => [...everythingIn(this.hidden)].filter((part) => typeof part === 'string');
      for (const key of ['message', 'stack'] as const)
        defineHidden(
          error,
          key,
          orRedacted(() => error[key] && scrub(error[key], texts())),
        );
    }
    return result;
  }

  private copyOf(value: unknown, nesting?: Nesting): unknown {
    if (!isObject(value)) return value;
    const copies = nesting ? this.nestedCopies : this.copies;
    if (!copies.has(value)) {
      if (copies.size >= MOST_COPIES) return REDACTED;
      // Until the copy is known, a toJSON that leads back to its object finds this.
      copies.set(value, REDACTED);
      copies.set(
        value,
        orRedacted(() => this.begin(value, nesting)),
      );
    }
    return copies.get(value);
  }

  private begin(source: object, nesting: Nesting | undefined): unknown {
    if (isList(source) || isMap(source)) return this.beginCollection(source, nesting);
    const isPlain = isPlainObject(source);
    if (isPlain && nesting) {
      if (nesting.property.scope && !nesting.isInsideKeyed) return this.beginCollection(source, nesting);
      const plan = planOfNested(schema, source, nesting.property, nesting.holder);
      return this.beginObject(source, plan ? [plan] : []);
    }
    const plan = isPlain ? undefined : schema.planOfInstance(source);
    if (plan) return this.beginObject(source, [plan]);
    if (showsUnreadableContent(source)) return REDACTED;
    if (!isPlain && !mayHoldPersonalData(source)) return source;
    // A copy would lack the #private fields or the closure that such a toJSON reads.
    const shown = Object.hasOwn(source, 'toJSON') || isOpaque(source) ? jsonOf(source) : source;
    if (shown !== source && !isError(source) && mayHoldPersonalData(shown)) return this.copyOf(shown);
    return this.beginObject(source, isPlain ? plansResembledBy(source) : []);
  }

  private beginCollection(source: Parameters<typeof emptyLike>[0], nesting: Nesting | undefined): unknown {
    const copy = emptyLike(source);
    const inside = nesting && { ...nesting, isInsideKeyed: nesting.isInsideKeyed || !isList(source) };
    this.fillings.push(() => {
      if (Array.isArray(source)) {
        // Only the keys, since a sparse array may be very long.
        (copy as unknown[]).length = source.length;
        for (const key of Object.keys(source))
          defineData(
            copy,
            key,
            orRedacted(() => this.copyOf(Reflect.get(source, key), inside)),
          );
      } else {
        const copied = (entry: Entry): Entry => [
          this.copyOf(entry[0], inside),
          this.copyOf(entry[1], inside),
        ];
        refill(copy, Array.from(entriesOf(source), copied));
      }
    });
    return copy;
  }

  private beginObject(source: object, plans: readonly ClassPlan[]): object {
    const copy = emptyCopyOf(source);
    if (isError(source)) this.errors.push(copy as Error);
    const hiddenKeys = hiddenKeysOf(source, plans);
    const nestings = new Map<PropertyKey, Nesting>();
    for (const property of plans.flatMap(({ properties }) => properties)) {
      for (const key of [
        property.property,
        property.exposedName ?? property.property,
        ...keysReadBy(source, property.property),
      ])
        nestings.set(key, { property, holder: source, isInsideKeyed: false });
    }
    const copyAt = (key: PropertyKey): unknown => {
      const value: unknown = Reflect.get(source, key);
      if (!hiddenKeys.has(key) || value == null) return this.copyOf(value, nestings.get(key));
      this.hidden.push(value);
      return REDACTED;
    };
    this.fillings.push(() => {
      const isEmitter = plans.length === 0 && source instanceof EventEmitter;
      for (const key of Reflect.ownKeys(source)) {
        if (key === 'toJSON' && typeof Reflect.get(source, key) === 'function') continue;
        const enumerable = Object.prototype.propertyIsEnumerable.call(source, key);
        const isKept = !hiddenKeys.has(key) && (isEmitter ? isInternal(source, key) : !isShown(source, key));
        const value = orRedacted((): unknown => (isKept ? Reflect.get(source, key) : copyAt(key)));
        Object.defineProperty(copy, key, { value, enumerable, writable: true, configurable: true });
      }
      // An accessor of the class would work on '[redacted]', or on a #private field that is not there.
      for (const key of hiddenKeys)
        if (key in source && !Object.hasOwn(source, key))
          defineData(
            copy,
            key,
            orRedacted(() => copyAt(key)),
          );
    });
    return copy;
  }
}

function isOpaque(source: object): boolean {
  const type = classOf(source);
  return (
    type !== undefined && !isPlainObject(source) && !(source instanceof EventEmitter) && hasHiddenState(type)
  );
}

/** It keeps the class where the methods of that can work on a copy, and they are kept from throwing in a logger. */
function emptyCopyOf(source: object): object {
  const prototype = Object.getPrototypeOf(source) as object | null;
  if (isPlainObject(source)) return Object.create(prototype) as object;
  if (!isError(source) && isOpaque(source)) return {};
  const copy = (
    isError(source) ? Object.setPrototypeOf(new Error(), prototype) : Object.create(prototype)
  ) as object;
  if (inspect.custom in copy) defineHidden(copy, inspect.custom, undefined);
  const { toJSON } = copy as { toJSON?: unknown };
  if (typeof toJSON === 'function') {
    defineHidden(copy, 'toJSON', (): unknown => {
      try {
        return toJSON.call(copy) as unknown;
      } catch {
        return { ...copy };
      }
    });
  }
  return copy;
}

function defineHidden(target: object, key: PropertyKey, value: unknown): void {
  Object.defineProperty(target, key, { value, writable: true, configurable: true });
}

function orRedacted(read: () => unknown): unknown {
  try {
    return read();
  } catch {
    return REDACTED;
  }
}
