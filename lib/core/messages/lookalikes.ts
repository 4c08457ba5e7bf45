import { everythingIn } from '../../support/object-graph';
import { type Class, isPlainObject, type Properties } from '../../support/values';
import { mayBeCiphertext } from '../codec/formats/recognize';
import { searchedWalk } from '../objects/clear-values';
import type { Walk } from '../objects/walk/walk';
import { effectiveDeclarationsOf } from '../schema/inheritance';
import type { Schema } from '../schema/schema';

/** The names of one class's decorated properties. */
interface Shape {
  readonly name: string;
  readonly ids: readonly string[];
  readonly personal: readonly string[];
}

/** The `Class.property` that makes a plain object in the value look like an instance that has lost its class. */
export function lookalikeIn(
  schema: Schema,
  value: unknown,
  type: Class | undefined,
  isExpected: boolean,
): string | undefined {
  const shapes = schema.remember(shapeOf, () => schema.classes.map(shapeOf));
  const isSuspect = (part: unknown): boolean =>
    isPlainObject(part) && shapes.some((shape) => clearFieldOf(part, shape));
  if (![...everythingIn(value)].some(isSuspect)) return undefined;
  const { objects } = searchedWalk(schema, value, undefined, type);
  const isOneEnough = isExpected && !objects.some(isAsNamed);
  for (const { object, plan, type: named } of objects) {
    if (plan || named || !isPlainObject(object)) continue;
    for (const shape of shapes) {
      const field = clearFieldOf(object, shape);
      if (field && (isOneEnough || hasWholeShape(object, shape))) return `${shape.name}.${field}`;
    }
  }
  return undefined;
}

/** False for an object of no known class, and for one that has none of its class's decorated properties. */
function isAsNamed({ object, plan, type }: Walk['objects'][number]): boolean {
  if (!plan) return type !== undefined;
  return (
    !isPlainObject(object) ||
    [...plan.subjects, ...plan.properties].some(({ property }) => property in object)
  );
}

function clearFieldOf(object: Properties, { personal }: Shape): string | undefined {
  return personal.find(
    (name) => Object.hasOwn(object, name) && object[name] != null && !mayBeCiphertext(object[name]),
  );
}

/** Too many things have an id and a name for one personal property to be telling. */
function hasWholeShape(object: Properties, { ids, personal }: Shape): boolean {
  return personal.length > 1 && ids.length > 0 && [...ids, ...personal].every((name) => name in object);
}

function shapeOf(type: Class): Shape {
  const named = (...kinds: string[]): string[] => [
    ...new Set(
      effectiveDeclarationsOf(type).flatMap(({ kind, property }) => (kinds.includes(kind) ? property : [])),
    ),
  ];
  return {
    name: type.name,
    ids: named('DataSubjectId'),
    personal: named('PersonalData', 'SerializedPersonalData'),
  };
}
