import { type Class, isObject } from './values';

/**
 * The one value of this name in the process. A workspace or `npm link` can load two copies of this package, and a
 * module's own variables would not let one see what the other has recorded.
 */
export function processWide<T>(name: string, create: () => T): T {
  const slot = Symbol.for(`nestjs-gdpr.${name}`);
  if (!(slot in globalThis)) Object.defineProperty(globalThis, slot, { value: create() });
  return Reflect.get(globalThis, slot) as T;
}

/** Makes `instanceof` this class true for the instances of the same class in another copy of the package. */
export function recognizeAcrossCopies(type: Class, name: string): void {
  const mark = Symbol.for(`nestjs-gdpr.${name}`);
  Object.defineProperty(type.prototype, mark, { value: true });
  Object.defineProperty(type, Symbol.hasInstance, {
    value(this: Class, value: unknown): boolean {
      // A subclass inherits this method, and must not take its parent's instances for its own.
      return this === type
        ? isObject(value) && mark in value
        : Function.prototype[Symbol.hasInstance].call(this, value);
    },
  });
}
