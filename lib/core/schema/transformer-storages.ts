import { undefinedIfMissing } from '../../support/missing-module';
import { processWide } from '../../support/process-wide';
import type { Class } from '../../support/values';
import { ConfigurationException, ErrorCode } from '../exceptions';
import type { Declaration } from './declarations';

/** What `@Type` says about a property. */
export interface TypeHint {
  readonly typeFunction?: (options: { newObject: object; object: object; property: string }) => unknown;
  readonly options?: { discriminator?: { property: string; subTypes: { name: string; value: Class }[] } };
}

export interface TransformEntry {
  readonly target: Class;
  readonly propertyName: string;
  readonly transformFn: (parameters: { value: unknown }) => unknown;
  readonly options: object;
  readonly gdprDeclaration?: Declaration;
}

/** What `@Expose` or `@Exclude` says. On a class, it is kept under no name. */
interface Visibility {
  readonly options?: { name?: string; toClassOnly?: boolean; toPlainOnly?: boolean };
}

type ByProperty<T> = Map<Class, Map<string, T>>;

export interface MetadataStorage {
  readonly _transformMetadatas: ByProperty<TransformEntry[]>;
  readonly _typeMetadatas: ByProperty<TypeHint>;
  readonly _exposeMetadatas: ByProperty<Visibility>;
  readonly _excludeMetadatas: ByProperty<Visibility>;
  addTransformMetadata(entry: TransformEntry): void;
  findTransformMetadatas(target: Class, property: string, direction: number): TransformEntry[];
}

type StorageModule = { defaultMetadataStorage: MetadataStorage };

/**
 * Where class-transformer's decorators record. There can be several such places: a shared package may bring its own
 * copy, and a bundler may give the application an ES build while @nestjs/mapped-types keeps to the CommonJS one.
 */
export const transformerStorages = processWide('class-transformer', () => new Set<MetadataStorage>());

try {
  const { Expose } = require('class-transformer') as { Expose: () => PropertyDecorator };
  class Sample {}
  Expose()(Sample.prototype, 'property');
  const addAndHasSample = (module: unknown): boolean => {
    const storage = (module as StorageModule).defaultMetadataStorage;
    transformerStorages.add(storage);
    return storage._exposeMetadatas.delete(Sample);
  };
  if (
    !addAndHasSample(require('class-transformer/cjs/storage')) &&
    !addAndHasSample(require('class-transformer/esm5/storage')) &&
    !addAndHasSample(require('class-transformer/esm2015/storage'))
  ) {
    throw new ConfigurationException(
      ErrorCode.UnsupportedFramework,
      'class-transformer does not record its decorators where it was expected to. Use class-transformer 0.5.',
    );
  }
} catch (error) {
  undefinedIfMissing('class-transformer', error);
}
