import { type Class, lineageOf } from '../../support/values';
import { loadIfInstalled } from '../peers';
import type { Declaration } from './declarations';

/** What `@Type` says about a property. */
export interface TypeHint {
  readonly typeFunction?: (options: { newObject: object; object: object; property: string }) => unknown;
  readonly options?: { discriminator?: { property: string; subTypes: { name: string; value: Class }[] } };
}

interface TransformEntry {
  readonly target: Class;
  readonly propertyName: string;
  readonly transformFn: (parameters: { value: unknown }) => unknown;
  readonly options: object;
  readonly gdprDeclaration?: Declaration;
}

type ByProperty<T> = Map<Class, Map<string, T>>;

interface MetadataStorage {
  readonly _transformMetadatas: ByProperty<TransformEntry[]>;
  readonly _typeMetadatas: ByProperty<TypeHint>;
  readonly _exposeMetadatas: ByProperty<{ options?: { name?: string } }>;
  addTransformMetadata(entry: TransformEntry): void;
}

const storage = (
  loadIfInstalled('class-transformer/cjs/storage') as { defaultMetadataStorage: MetadataStorage } | undefined
)?.defaultMetadataStorage;

/**
 * `PartialType`, `PickType` and the like drop custom decorators but copy class-transformer's metadata. So
 * each declaration also rides on a transform that changes nothing. `IntersectionType` keeps one list for
 * each property name, which is why a second copy rides under a name that nothing else uses.
 */
export function carryThroughMappedTypes(declaration: Declaration): void {
  const { origin, property } = declaration;
  for (const propertyName of [property, `gdpr:${origin.name}.${property}`]) {
    storage?.addTransformMetadata({
      target: origin,
      propertyName,
      transformFn: ({ value }): unknown => value,
      options: {},
      gdprDeclaration: declaration,
    });
  }
}

/** The declarations that a mapped type copied into this very class, in the order they were written. */
export function carriedDeclarationsOf(type: Class): Declaration[] {
  const transforms = storage?._transformMetadatas.get(type);
  if (!transforms) return [];
  const carried = [...transforms.values()].flat().flatMap((entry) => entry.gdprDeclaration ?? []);
  return [...new Set(carried)].filter(({ origin, property }) => origin !== type && transforms.has(property));
}

export function typeHintOf(type: Class, property: string): TypeHint | undefined {
  return nearest(storage?._typeMetadatas, type, property);
}

/** Every class that the property's `@Type` can give. */
export function hintedClassesOf(hint: TypeHint | undefined, property: string): Class[] {
  const subTypes = hint?.options?.discriminator?.subTypes.map(({ value }) => value) ?? [];
  const hinted = hint?.typeFunction?.({ newObject: {}, object: {}, property });
  return typeof hinted === 'function' ? [hinted as Class, ...subTypes] : subTypes;
}

/** Every class that a `@Type` anywhere in this class can give. */
export function classesHintedIn(type: Class): Class[] {
  return lineageOf(type).flatMap((ancestor) =>
    [...(storage?._typeMetadatas.get(ancestor) ?? [])].flatMap(([name, hint]) => hintedClassesOf(hint, name)),
  );
}

/** The name that `@Expose({ name })` gives the property in plain objects. */
export function exposedNameOf(type: Class, property: string): string | undefined {
  const name = nearest(storage?._exposeMetadatas, type, property)?.options?.name;
  return name === property ? undefined : name;
}

/** The other way round: the property that a plain object's key stands for. */
export function propertyExposedAs(type: Class, key: string): string {
  const exposed = lineageOf(type).flatMap((ancestor) => [...(storage?._exposeMetadatas.get(ancestor) ?? [])]);
  return exposed.findLast(([, { options }]) => options?.name === key)?.[0] ?? key;
}

function nearest<T>(metadata: ByProperty<T> | undefined, type: Class, property: string): T | undefined {
  return lineageOf(type)
    .map((ancestor) => metadata?.get(ancestor)?.get(property))
    .findLast((entry) => entry !== undefined);
}
