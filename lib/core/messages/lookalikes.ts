import { everythingIn } from '../../support/object-graph';
import { processWide } from '../../support/process-wide';
import { asBuffer, type Class, isPlainObject, type Properties } from '../../support/values';
import { mayBeCiphertext } from '../codec/formats/recognize';
import { searchedWalk } from '../objects/clear-values';
import type { Walk } from '../objects/walk/walk';
import type { Schema } from '../schema/schema';
import { hasAllProperties, hasWholeShape, type Shape, shapesOf } from '../schema/shapes';

const LOOK_AHEAD = 1024;

/** A plain object with the id and all personal fields of a class, one of them clear. */
export interface Resemblance {
  readonly object: Properties;
  readonly shape: Shape;
  readonly field: string;
}

const warnedOf = processWide('resembled classes', () => new WeakSet<Class>());

/** The `Class.property` that makes a plain object in the value look like an instance that has lost its class. */
export function lookalikeIn(
  schema: Schema,
  value: unknown,
  type: Class | undefined,
  isExpected: boolean,
): string | undefined {
  const shapes = shapesOf(schema);
  const isSuspect = (part: unknown): boolean =>
    isPlainObject(part) && shapes.some((shape) => clearFieldOf(part, shape));
  if (![...everythingIn(value)].some(isSuspect)) return undefined;
  const { objects } = searchedWalk(schema, value, undefined, type);
  const isOneEnough = isExpected && !objects.some((entered) => isAsNamed(schema, entered));
  for (const { object, plan, type: named } of objects) {
    if (plan || named || !isPlainObject(object)) continue;
    for (const shape of shapes) {
      const field = clearFieldOf(object, shape);
      if (field && (isOneEnough || hasWholeShape(object, shape))) return `${shape.name}.${field}`;
    }
  }
  return undefined;
}

/** Unlike `lookalikeIn`, it also gives those of classes with a single personal field, which may be chance. */
export function resemblancesIn(schema: Schema, value: unknown): Resemblance[] {
  const shapes = shapesOf(schema).filter(({ ids }) => ids.length > 0);
  return [...everythingIn(value)].filter(isPlainObject).flatMap((object) =>
    shapes.flatMap((shape) => {
      const field = hasAllProperties(object, shape) && clearFieldOf(object, shape);
      return field ? { object, shape, field } : [];
    }),
  );
}

/** For what is too uncertain to refuse. It speaks once for each class. */
export function warnOfResemblances(resemblances: readonly Resemblance[], what: string): void {
  for (const { shape, field } of resemblances) {
    if (warnedOf.has(shape.type)) continue;
    warnedOf.add(shape.type);
    process.emitWarning(
      `${what} holds a plain object or JSON text that looks like a ${shape.name}, and its ${field} stays clear. If it is one, pass the instance itself.`,
      'GdprWarning',
    );
  }
}

/** The object or array that the text spells, if it does. */
export function parsedJsonIn(text: string | Uint8Array): unknown {
  const spelled = typeof text === 'string' ? text : asBuffer(text);
  // Bytes may be a large file, which is not worth decoding.
  if (!/^\s*[[{]/.test(spelled.slice(0, LOOK_AHEAD).toString())) return undefined;
  try {
    return JSON.parse(spelled.toString());
  } catch {
    return undefined;
  }
}

/** False for an object of no known class, and for one that has none of its class's decorated properties. */
function isAsNamed(schema: Schema, { object, plan, type }: Walk['objects'][number]): boolean {
  if (!plan) return type !== undefined;
  return (
    schema.planOfInstance(object) !== undefined ||
    [...plan.subjects, ...plan.properties].some(({ property }) => property in object)
  );
}

function clearFieldOf(object: Properties, { personal }: Shape): string | undefined {
  return personal.find(
    (name) => Object.hasOwn(object, name) && object[name] != null && !mayBeCiphertext(object[name]),
  );
}
