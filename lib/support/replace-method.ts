export type Method = (...args: never[]) => unknown;

/**
 * Gives an object its own version of a method, if it has that method. `around` gets the present one, bound. The
 * object itself is changed, so that no reference to it stays unprotected.
 */
export function replaceMethod<Original extends Method = (...args: unknown[]) => Promise<unknown>>(
  target: object,
  name: string,
  around: (original: Original) => Method,
): void {
  const original: unknown = Reflect.get(target, name);
  if (typeof original !== 'function') return;
  const enumerable = Object.prototype.propertyIsEnumerable.call(target, name);
  const value = around(original.bind(target) as Original);
  Object.defineProperty(target, name, { value, enumerable, writable: true, configurable: true });
}

export function hasMethods(value: object, ...names: string[]): boolean {
  return names.every((name) => name in value && typeof Reflect.get(value, name) === 'function');
}
