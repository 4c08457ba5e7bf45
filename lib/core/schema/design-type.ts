import type { Placement } from './declarations';
import type { Class } from '../../support/values';

const reflect = Reflect as { getMetadata?: (key: string, target: object, property?: string) => unknown };

/** The declared type, if the compiler emitted one that says something. Unions and interfaces give `Object`. */
export function designTypeOf({ origin, property, parameterIndex }: Placement): Class | undefined {
  const type =
    parameterIndex === undefined
      ? reflect.getMetadata?.('design:type', origin.prototype as object, property)
      : (reflect.getMetadata?.('design:paramtypes', origin) as unknown[] | undefined)?.[parameterIndex];
  return typeof type === 'function' && type.name !== 'Object' ? (type as Class) : undefined;
}

function extendsAny(type: Class, names: readonly string[]): boolean {
  // By name, since a test sandbox has its own Map, Array and so on.
  const parent: unknown = Object.getPrototypeOf(type);
  return names.includes(type.name) || (typeof parent === 'function' && extendsAny(parent as Class, names));
}

export const isMapType = (type: Class): boolean => extendsAny(type, ['Map']);
export const isBytesType = (type: Class): boolean => extendsAny(type, ['Uint8Array']);
export const isTextType = (type: Class): boolean => type.name === 'String';
export const isCollectionType = (type: Class): boolean => extendsAny(type, ['Array', 'Set', 'Map']);
