/**
 * Gives an object its own version of a method, if it has that method. `around` gets the present one, and then the
 * arguments of the call. The object itself is changed, so that no reference to it stays unprotected.
 */
export function replaceMethod<Result = Promise<unknown>>(
  target: object,
  name: string,
  around: (original: (...args: unknown[]) => Result, ...args: never[]) => unknown,
): void {
  const method: unknown = Reflect.get(target, name);
  if (typeof method !== 'function') return;
  const original = method.bind(target) as (...args: unknown[]) => Result;
  const enumerable = Object.prototype.propertyIsEnumerable.call(target, name);
  const value = (...args: never[]): unknown => around(original, ...args);
  Object.defineProperty(target, name, { value, enumerable, writable: true, configurable: true });
}

export function hasMethods(value: object, ...names: string[]): boolean {
  return names.every((name) => name in value && typeof Reflect.get(value, name) === 'function');
}
