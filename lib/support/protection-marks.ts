import { processWide } from './process-wide';

/** Each protected way out, with the object that it stands in front of. One that was changed in place stands for itself. */
const originals = processWide('protected-ways-out', () => new WeakMap<object, object>());
const wrapped = processWide('wrapped-ways-out', () => new WeakSet<object>());

/** Tells the option `strict` that this client, queue, cache or publisher encrypts. `original` is what it wraps. */
export function markProtected<T extends object>(protectedOne: T, original: object = protectedOne): T {
  originals.set(protectedOne, original);
  wrapped.add(original);
  return protectedOne;
}

export function isMarkedProtected(value: object): boolean {
  return originals.has(value);
}

/** Whether something protected stands in front of the value. The value itself may still send clear data. */
export function hasProtectedWrapper(value: object): boolean {
  return wrapped.has(value);
}

/** What a protected wrapper stands in front of. Any other value stands for itself. */
export function originalBehind(value: object): object {
  return originals.get(value) ?? value;
}
