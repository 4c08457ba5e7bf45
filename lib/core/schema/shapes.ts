import type { Class } from '../../support/values';
import { effectiveDeclarationsOf } from './inheritance';
import type { Schema } from './schema';

/** The names of one class's decorated properties, by which an object that has lost its class is recognized. */
export interface Shape {
  readonly type: Class;
  readonly name: string;
  readonly ids: readonly string[];
  readonly personal: readonly string[];
}

export function shapesOf(schema: Schema): readonly Shape[] {
  return schema.remember(shapeOf, () => schema.classes.map(shapeOf));
}

/** Too many things have an id and a name for one personal property to be telling. */
export function hasWholeShape(object: object, shape: Shape): boolean {
  return shape.personal.length > 1 && shape.ids.length > 0 && hasAllProperties(object, shape);
}

export function hasAllProperties(object: object, { ids, personal }: Shape): boolean {
  const has = (name: string): boolean => name in object;
  return personal.every(has) && ids.every(has);
}

function shapeOf(type: Class): Shape {
  const named = (...kinds: string[]): string[] => [
    ...new Set(
      effectiveDeclarationsOf(type).flatMap(({ kind, property }) => (kinds.includes(kind) ? property : [])),
    ),
  ];
  return {
    type,
    name: type.name,
    ids: named('DataSubjectId'),
    personal: named('PersonalData', 'SerializedPersonalData'),
  };
}
