import { ConfigurationException, ErrorCode } from '../exceptions';
import { type Class, isObject } from '../../support/values';
import type { Placement } from './declarations';
import { propertyOfParameter } from './parameter-property';

/** A decorator for a property, or for a constructor parameter that is one. */
export type FieldDecorator = (
  target: object,
  property: string | symbol | undefined,
  indexOrDescriptor?: number | PropertyDescriptor,
) => void;

export function misplaced(label: string, problem: string): ConfigurationException {
  return new ConfigurationException(ErrorCode.MisplacedDecorator, `${label}: ${problem}`);
}

/** Standard decorators pass a context object where the legacy ones pass a name or nothing. */
export function rejectStandardDecorators(decorator: string, secondArgument: unknown): void {
  if (!isObject(secondArgument)) return;
  throw new ConfigurationException(
    ErrorCode.StandardDecorators,
    `@${decorator} was compiled as a standard decorator. Set "experimentalDecorators": true in ` +
      `tsconfig.json (for SWC, "jsc.transform.legacyDecorator": true).`,
  );
}

/** Works out which property of which class a decorator stands on. */
export function placementOf(
  decorator: string,
  ...[target, key, third]: Parameters<FieldDecorator>
): Placement {
  rejectStandardDecorators(decorator, key);
  const isOnClass = typeof target === 'function';
  const origin = (isOnClass ? target : target.constructor) as Class;
  if (isOnClass && key === undefined && typeof third === 'number') {
    return { origin, property: propertyOfParameter(origin, third), parameterIndex: third };
  }
  const isOnMethod = typeof third === 'number' || typeof third?.value === 'function';
  if (isOnClass || isOnMethod || typeof key !== 'string') {
    throw misplaced(
      key === undefined ? origin.name : `${origin.name}.${String(key)}`,
      `@${decorator} belongs on an instance property with a string name, or on a constructor parameter. Move it.`,
    );
  }
  return { origin, property: key };
}
