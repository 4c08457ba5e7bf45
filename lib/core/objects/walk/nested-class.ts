import { type Class, isPlainObject, lineageOf, type Properties } from '../../../support/values';
import { ConfigurationException, ErrorCode } from '../../exceptions';
import { propertyExposedAs, typeHintOf } from '../../schema/class-transformer';
import { designTypeOf, isCollectionType } from '../../schema/design-type';
import { effectiveDeclarationsOf } from '../../schema/inheritance';
import type { ClassPlan, PropertyPlan } from '../../schema/plan';
import type { Schema } from '../../schema/schema';
import type { TypeHint } from '../../schema/transformer-storages';

/** The plan for a plain object under `@DeepPersonalData`. Throws when its class cannot be known. */
export function planOfNested(
  schema: Schema,
  value: Properties,
  property: PropertyPlan,
  holder: object,
): ClassPlan | undefined {
  const { typeHint, designType, label } = property;
  const discriminator = typeHint?.options?.discriminator;
  if (discriminator) {
    const match = subtypeOf(value, typeHint);
    if (!match)
      throw unknownClass(label, `its "${discriminator.property}" matches no subtype in @Type. Add it.`);
    return schema.planOf(match);
  }
  const hinted = hintedClassOf(typeHint, holder, property.property);
  const plan = schema.planOf(hinted ?? (designType && isCollectionType(designType) ? undefined : designType));
  if (!plan) {
    const fix =
      'Pass an instance of a decorated class, add @Type(() => ItsClass), or set a scope if it is a record.';
    throw unknownClass(label, `nothing names a decorated class for it. ${fix}`);
  }
  const stray = schema
    .remember(plan, () => personalInSubclassesOf(schema, plan))
    .find((name) => value[name] != null);
  if (stray !== undefined) {
    throw unknownClass(
      label,
      `it has "${stray}", like a subclass of ${plan.type.name}. Give @Type a discriminator.`,
    );
  }
  return plan;
}

/** The plain objects in an envelope's undecorated properties, with the classes that its types give them. */
export function hintedObjectsIn(
  holder: Properties,
  type: Class,
  plan: ClassPlan | undefined,
): [object, Class][] {
  return Object.entries(holder).flatMap(([key, value]) => {
    const children = [value].flat(2).filter(isPlainObject);
    const isHandled = plan?.properties.some(
      ({ property, exposedName }) => key === property || key === exposedName,
    );
    if (children.length === 0 || isHandled) return [];
    const property = propertyExposedAs(type, key);
    const hint = typeHintOf(type, property);
    return children.flatMap((child): [object, Class][] => {
      const hinted =
        subtypeOf(child, hint) ??
        hintedClassOf(hint, holder, property) ??
        designTypeOf({ origin: type, property });
      return hinted ? [[child, hinted]] : [];
    });
  });
}

function subtypeOf(value: Properties, hint: TypeHint | undefined): Class | undefined {
  const discriminator = hint?.options?.discriminator;
  return discriminator?.subTypes.find(({ name }) => name === value[discriminator.property])?.value;
}

function hintedClassOf(hint: TypeHint | undefined, holder: object, property: string): Class | undefined {
  return hint?.typeFunction?.({ newObject: holder, object: holder, property }) as Class | undefined;
}

function personalInSubclassesOf(schema: Schema, plan: ClassPlan): readonly string[] {
  return schema.classes
    .filter((type) => lineageOf(type).includes(plan.type))
    .flatMap(effectiveDeclarationsOf)
    .filter(({ kind }) => kind !== 'DataSubjectId')
    .map(({ property }) => property)
    .filter((name) => !plan.properties.some(({ property }) => property === name));
}

function unknownClass(label: string, why: string): ConfigurationException {
  return new ConfigurationException(
    ErrorCode.UnknownClass,
    `${label} holds a plain object of unknown class: ${why}`,
  );
}
