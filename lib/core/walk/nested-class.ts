import { declaredClasses } from '../decorators/declarations';
import { ConfigurationException, ErrorCode } from '../exceptions';
import { type Class, lineageOf, type Properties } from '../objects';
import { planOf } from '../plan/compile';
import { isCollectionType } from '../plan/design-type';
import { effectiveDeclarationsOf } from '../plan/inheritance';
import type { ClassPlan, PropertyPlan } from '../plan/plan';

const subclassOnly = new WeakMap<ClassPlan, readonly string[]>();

/** The plan for a plain object under `@DeepPersonalData`. Throws when its class cannot be known. */
export function planOfNested(
  value: Properties,
  property: PropertyPlan,
  holder: object,
): ClassPlan | undefined {
  const { typeHint, designType, label } = property;
  const discriminator = typeHint?.options?.discriminator;
  if (discriminator) {
    const match = discriminator.subTypes.find(({ name }) => name === value[discriminator.property]);
    if (!match)
      throw unknownClass(label, `its "${discriminator.property}" matches no subtype in @Type. Add it.`);
    return planOf(match.value);
  }
  const hinted = typeHint?.typeFunction?.({ newObject: holder, object: holder, property: property.property });
  const plan = planOf(
    (hinted ?? (designType && isCollectionType(designType) ? undefined : designType)) as Class,
  );
  if (!plan) {
    const fix =
      'Pass an instance of a decorated class, add @Type(() => ItsClass), or set a scope if it is a record.';
    throw unknownClass(label, `nothing names a decorated class for it. ${fix}`);
  }
  const stray = personalInSubclassesOf(plan).find((name) => value[name] != null);
  if (stray !== undefined) {
    throw unknownClass(
      label,
      `it has "${stray}", like a subclass of ${plan.type.name}. Give @Type a discriminator.`,
    );
  }
  return plan;
}

function personalInSubclassesOf(plan: ClassPlan): readonly string[] {
  let names = subclassOnly.get(plan);
  if (!names) {
    names = declaredClasses()
      .filter((type) => lineageOf(type).includes(plan.type))
      .flatMap(effectiveDeclarationsOf)
      .filter(({ kind }) => kind !== 'DataSubjectId')
      .map(({ property }) => property)
      .filter((name) => !plan.properties.some(({ property }) => property === name));
    subclassOnly.set(plan, names);
  }
  return names;
}

function unknownClass(label: string, why: string): ConfigurationException {
  return new ConfigurationException(
    ErrorCode.UnknownClass,
    `${label} holds a plain object of unknown class: ${why}`,
  );
}
