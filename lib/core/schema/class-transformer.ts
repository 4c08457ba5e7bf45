import { type Class, lineageOf } from '../../support/values';
import { type Declaration, ownDeclarationsOf } from './declarations';
import { type MetadataStorage, transformerStorages, type TypeHint } from './transformer-storages';

/**
 * `PartialType`, `PickType` and the like drop custom decorators but copy class-transformer's metadata. So
 * each declaration also rides on a transform that changes nothing. `IntersectionType` keeps one list for
 * each property name, which is why a second copy rides under a name that nothing else uses.
 */
export function carryThroughMappedTypes(declaration: Declaration): void {
  const { origin, property } = declaration;
  const entry = {
    target: origin,
    transformFn: ({ value }: { value: unknown }): unknown => value,
    options: {},
  };
  for (const storage of transformerStorages) {
    for (const propertyName of [property, `gdpr:${origin.name}.${property}`])
      storage.addTransformMetadata({ ...entry, propertyName, gdprDeclaration: declaration });
  }
}

/** The declarations that a mapped type copied into this very class, in the order they were written. */
export function carriedDeclarationsOf(type: Class): Declaration[] {
  const transforms = [...transformerStorages].flatMap((storage) => [
    ...(storage._transformMetadatas.get(type) ?? []),
  ]);
  const carried = transforms.flatMap(([, entries]) =>
    entries.flatMap((entry) => entry.gdprDeclaration ?? []),
  );
  const own = ownDeclarationsOf(type)?.properties ?? [];
  return [...new Set(carried)].filter(
    (declaration) => !own.includes(declaration) && transforms.some(([name]) => name === declaration.property),
  );
}

export function typeHintOf(type: Class, property: string): TypeHint | undefined {
  return new Map(entriesOf(type, (storage) => storage._typeMetadatas)).get(property);
}

/** Every class that the property's `@Type` can give. */
export function hintedClassesOf(hint: TypeHint | undefined, property: string): Class[] {
  const subTypes = hint?.options?.discriminator?.subTypes.map(({ value }) => value) ?? [];
  const hinted = hint?.typeFunction?.({ newObject: {}, object: {}, property });
  return typeof hinted === 'function' ? [hinted as Class, ...subTypes] : subTypes;
}

/** Every class that a `@Type` anywhere in this class can give. */
export function classesHintedIn(type: Class): Class[] {
  return entriesOf(type, (storage) => storage._typeMetadatas).flatMap(([name, hint]) =>
    hintedClassesOf(hint, name),
  );
}

/** The name that `@Expose({ name })` gives the property in plain objects. */
export function exposedNameOf(type: Class, property: string): string | undefined {
  const name = new Map(entriesOf(type, (storage) => storage._exposeMetadatas)).get(property)?.options?.name;
  return name === property ? undefined : name;
}

/** The other way round: the property that a plain object's key stands for. */
export function propertyExposedAs(type: Class, key: string): string {
  const exposed = entriesOf(type, (storage) => storage._exposeMetadatas);
  return exposed.findLast(([, { options }]) => options?.name === key)?.[0] ?? key;
}

/** Whether `@Exclude`, on the property or on its class, keeps the property out of plain objects. */
export function isExcludedFromOutput(type: Class, property: string): boolean {
  const appliesTo = (kind: '_excludeMetadatas' | '_exposeMetadatas', name: string | undefined): boolean =>
    entriesOf(type, (storage) => storage[kind]).some(
      ([key, { options }]) => key === name && (!options?.toClassOnly || options.toPlainOnly),
    );
  const excludesAll = appliesTo('_excludeMetadatas', undefined) && !appliesTo('_exposeMetadatas', undefined);
  return (
    appliesTo('_excludeMetadatas', property) || (excludesAll && !appliesTo('_exposeMetadatas', property))
  );
}

/** What was recorded for the properties of the class, those of its superclasses first. */
function entriesOf<T>(
  type: Class,
  kind: (storage: MetadataStorage) => Map<Class, Map<string, T>>,
): [string, T][] {
  return lineageOf(type).flatMap((ancestor) =>
    [...transformerStorages].flatMap((storage) => [...(kind(storage).get(ancestor) ?? [])]),
  );
}
