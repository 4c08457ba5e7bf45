import { everythingIn } from '../../support/object-graph';
import { asBuffer, type Class, isPlainObject, type Properties } from '../../support/values';
import { mayBeCiphertext } from '../codec/formats/recognize';
import { searchedWalk } from '../objects/clear-values';
import type { Walk } from '../objects/walk/walk';
import type { Schema } from '../schema/schema';
import { hasAllProperties, hasWholeShape, type Shape, shapesOf } from '../schema/shapes';

const LOOK_AHEAD = 1024;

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

/** The same for JSON text, where no class can be seen at all. So an id with a single personal field counts too. */
export function lookalikeInText(schema: Schema, text: string | Uint8Array): string | undefined {
  const shapes = shapesOf(schema).filter(({ ids }) => ids.length > 0);
  for (const part of everythingIn(parsedJsonIn(text))) {
    if (!isPlainObject(part)) continue;
    for (const shape of shapes) {
      const field = hasAllProperties(part, shape) && clearFieldOf(part, shape);
      if (field) return `${shape.name}.${field}`;
    }
  }
  return undefined;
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
