import type { EntityMetadata, FindManyOptions } from 'typeorm';
import { isObject } from '../../support/values';
import type { DataSourceModel } from '../model/data-source-model';
import type { Column, SelectBuilder } from '../seam/internals';

// A serialized property has no column, so TypeORM does not know its name. These put that of its storage field in its place.

export function withStorageNames(
  model: DataSourceModel,
  metadata: EntityMetadata,
  options: FindManyOptions,
): FindManyOptions {
  const renamed = { ...options };
  for (const part of ['select', 'where', 'order'] as const)
    if (options[part]) renamed[part] = renameIn(model, metadata, '', options[part]) as never;
  return renamed;
}

export function selectStorageFields(model: DataSourceModel, { expressionMap }: SelectBuilder): void {
  expressionMap.selects = expressionMap.selects.map((select) => {
    const alias = expressionMap.aliases.find(
      ({ name, hasMetadata }) => hasMetadata && select.selection.startsWith(`${name}.`),
    );
    const storage = alias && storageAt(model, alias.metadata, select.selection.slice(alias.name.length + 1));
    return storage ? { ...select, selection: `${alias.name}.${storage.propertyPath}` } : select;
  });
}

function renameIn(model: DataSourceModel, metadata: EntityMetadata, lead: string, tree: unknown): unknown {
  // TypeORM 0.3 also takes a list of paths to select.
  if (typeof tree === 'string') return storageAt(model, metadata, lead + tree)?.propertyPath ?? tree;
  if (Array.isArray(tree)) return tree.map((member) => renameIn(model, metadata, lead, member));
  if (!isObject(tree) || '@instanceof' in tree) return tree;
  const changes: Record<string, unknown> = {};
  const moved: string[] = [];
  for (const [name, value] of Object.entries(tree)) {
    const path = lead + name;
    const storage = storageAt(model, metadata, path);
    if (storage) {
      moved.push(name);
      if (value !== undefined) changes[storage.propertyName] = value;
    } else if (isObject(value)) {
      const related = metadata.findRelationWithPropertyPath(path)?.inverseEntityMetadata;
      const isEmbedded = metadata.hasEmbeddedWithPropertyPath(path);
      const inner = related
        ? renameIn(model, related, '', value)
        : isEmbedded
          ? renameIn(model, metadata, `${path}.`, value)
          : value;
      if (inner !== value) changes[name] = inner;
    }
  }
  if (moved.length === 0 && Object.keys(changes).length === 0) return tree;
  return {
    ...Object.fromEntries(Object.entries(tree).filter(([name]) => !moved.includes(name))),
    ...changes,
  };
}

function storageAt(model: DataSourceModel, metadata: EntityMetadata, path: string): Column | undefined {
  return model.columnsOf(metadata).find((field) => field.isSerialized && field.path === path)?.column;
}
