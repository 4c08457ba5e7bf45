import { processWide } from './process-wide';

/** Each protected way out, with the object that it stands in front of. One that was changed in place stands for itself. */
const originals = processWide('protected-ways-out', () => new WeakMap<object, object>());
const wrapperCounts = processWide('wrapped-ways-out', () => new WeakMap<object, number>());

/** Tells the option `strict` that this client, queue, cache or publisher encrypts. `original` is what it wraps. */
export function markProtected<T extends object>(protectedOne: T, original: object = protectedOne): T {
  originals.set(protectedOne, original);
  wrapperCounts.set(original, wrapperCountOf(original) + 1);
  return protectedOne;
}

export function isMarkedProtected(value: object): boolean {
  return originals.has(value);
}

/** How many protected objects stand for the value. Unless it is one of them, it still sends clear data itself. */
export function wrapperCountOf(value: object): number {
  return wrapperCounts.get(value) ?? 0;
}

/** What a protected wrapper stands in front of. Any other value stands for itself. */
export function originalBehind(value: object): object {
  return originals.get(value) ?? value;
}
