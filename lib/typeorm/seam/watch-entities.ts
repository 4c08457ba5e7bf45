import type { EntityMetadata, getMetadataArgsStorage } from 'typeorm';
import { processWide } from '../../support/process-wide';
import { type Class, defineData } from '../../support/values';
import { intercept } from './internals';

type Storage = ReturnType<typeof getMetadataArgsStorage>;
type Index = EntityMetadata['indices'][number];

export interface EntityWatcher {
  /** The columns that these classes should have, given those that they declare. */
  columnsOf(declared: Storage['columns'], classes: readonly Class[]): Storage['columns'];
  isWatched(type: Class): boolean;
  /** Called while TypeORM builds an entity that is, or embeds, a watched class. */
  building(metadata: EntityMetadata): void;
}

/** All copies of TypeORM, bundled or not, record their decorators in this one global. */
const STORAGE = 'typeormMetadataArgsStorage';
const watched = processWide('typeorm-storages', () => new WeakSet<object>());

/** The columns that decorators have declared so far, whether or not a data source has built them. */
export function decoratedColumns(): Storage['columns'] {
  return (Reflect.get(globalThis, STORAGE) as Storage | undefined)?.columns ?? [];
}

/** Hears of entities without loading TypeORM, whether that is loaded before this package, after it, or never. */
export function watchEntities(watcher: EntityWatcher): void {
  const present = Reflect.get(globalThis, STORAGE) as Storage | undefined;
  if (present) return watchStorage(present, watcher);
  Object.defineProperty(globalThis, STORAGE, {
    configurable: true,
    get: () => undefined,
    set(storage: Storage | undefined): void {
      if (!storage) return;
      defineData(globalThis, STORAGE, storage);
      watchStorage(storage, watcher);
    },
  });
}

function watchStorage(storage: Storage, watcher: EntityWatcher): void {
  // The prototype also serves the storages that TypeORM makes for an EntitySchema.
  const prototype = Object.getPrototypeOf(storage) as object;
  if (watched.has(prototype)) return;
  watched.add(prototype);
  const classesIn = (targets: unknown): Class[] =>
    [targets].flat().filter((target): target is Class => typeof target === 'function');

  intercept<Storage, [unknown], Storage['columns']>(prototype, 'filterColumns', (self, original, [targets]) =>
    watcher.columnsOf(original.call(self, targets), classesIn(targets)),
  );
  intercept<Storage, [unknown], Storage['indices']>(
    prototype,
    'filterIndices',
    (self, original, [targets]) => {
      const indices = original.call(self, targets);
      // TypeORM asks about a class together with its ancestors. Other tools that ask about one class see no change.
      const target = Array.isArray(targets) && classesIn(targets).find((type) => watcher.isWatched(type));
      return target ? [...indices, { target, name: 'nestjs-gdpr', columns: reportingTo(watcher) }] : indices;
    },
  );
}

/**
 * An index may name its columns with a function, and that is the one place where TypeORM shows a decorator the data
 * source that is being built. The index that has this function removes itself, and never reaches the database.
 */
function reportingTo(watcher: EntityWatcher): (this: Index | undefined) => string[] {
  return function (): string[] {
    const metadata = this?.entityMetadata;
    if (!metadata) return [];
    const others = (indices: Index[]): Index[] => indices.filter((index) => index !== this);
    metadata.indices = others(metadata.indices);
    metadata.ownIndices = others(metadata.ownIndices);
    for (const embedded of metadata.allEmbeddeds) embedded.indices = others(embedded.indices);
    watcher.building(metadata);
    // TypeORM refuses an index with no column.
    return [metadata.columns[0].propertyPath];
  };
}
