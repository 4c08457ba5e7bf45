import type { EntityMetadata } from 'typeorm';
import { type Class, lineageOf } from '../../support/values';
import { unfitForErasure } from './erasure-rules';
import type { RowModel } from './row-model';

type ForeignKey = EntityMetadata['foreignKeys'][number];

const FIX = "Give that relation onDelete: 'CASCADE' or 'SET NULL', or put @OnErasure on it or on its entity.";

/**
 * Orders the entities so that rows are deleted before those that they refer to. Throws if a foreign key would stop a
 * deletion, or if a deletion would take data with it that must outlast the erasure.
 */
export function inDeletionOrder(
  models: readonly RowModel[],
  retainedIn: (metadata: EntityMetadata) => string | undefined,
): RowModel[] {
  const ordered = new Set<RowModel>();
  const place = (model: RowModel, waiting: readonly RowModel[]): void => {
    if (ordered.has(model)) return;
    for (const key of deletesRows(model) ? keysInTheWayOf(model.metadata, retainedIn) : []) {
      const holders = holdersOfKey(key).map((metadata) =>
        models.find((other) => other.metadata === metadata),
      );
      for (const holder of holders) {
        if (holder && empties(holder, key)) continue;
        if (!holder || !deletesRows(holder))
          throw unfitForErasure(model.metadata.name, `${labelOf(key)} would stop the deletion. ${FIX}`);
        if (holder === model || waiting.includes(holder)) {
          throw unfitForErasure(
            model.metadata.name,
            `${labelOf(key)} closes a circle of foreign keys. Give that relation onDelete: 'CASCADE' or 'SET NULL'.`,
          );
        }
        place(holder, [...waiting, model]);
      }
    }
    ordered.add(model);
  };
  for (const model of models) place(model, []);
  return [...ordered];
}

/** The foreign keys that the database does not resolve itself, to this entity or to one that its deletion cascades to. */
function keysInTheWayOf(
  start: EntityMetadata,
  retainedIn: (metadata: EntityMetadata) => string | undefined,
): ForeignKey[] {
  const inTheWay: ForeignKey[] = [];
  const reached = new Set([start]);
  for (const metadata of reached) {
    const retained = retainedIn(metadata);
    if (retained) {
      throw unfitForErasure(
        start.name,
        `the deletion would take ${retained} with it, which is retained beyond an erasure. Use @OnErasure('null') on columns instead.`,
      );
    }
    for (const key of keysTo(metadata)) {
      if (key.onDelete === 'CASCADE') reached.add(key.entityMetadata);
      else if (key.onDelete !== 'SET NULL' || key.columns.some(({ isNullable }) => !isNullable))
        inTheWay.push(key);
    }
  }
  return inTheWay;
}

function keysTo(metadata: EntityMetadata): ForeignKey[] {
  const mayBeSame = (other: EntityMetadata): boolean =>
    other === metadata ||
    other.childEntityMetadatas.includes(metadata) ||
    (metadata.tableType !== 'entity-child' && metadata.childEntityMetadatas.includes(other));
  return metadata.connection.entityMetadatas
    .flatMap(({ foreignKeys }) => foreignKeys)
    .filter(({ referencedEntityMetadata }) => mayBeSame(referencedEntityMetadata));
}

/** With single-table inheritance, the entities of the table whose class has the key's column. */
function holdersOfKey({ entityMetadata, columns: [{ target }] }: ForeignKey): EntityMetadata[] {
  const family = [entityMetadata, ...entityMetadata.childEntityMetadatas];
  const declaring = family.filter(
    (member) => typeof target === 'function' && lineageOf(member.target as Class).includes(target as Class),
  );
  return declaring.length > 0 ? declaring : family;
}

function deletesRows({ erasureRules }: RowModel): boolean {
  return erasureRules.some(({ action }) => action === 'delete');
}

/** A foreign key with one NULL in it refers to nothing. */
function empties({ erasureRules }: RowModel, { columnNames }: ForeignKey): boolean {
  return erasureRules.some(({ columns }) => columns.some((name) => columnNames.includes(name)));
}

function labelOf({ entityMetadata, columns: [column] }: ForeignKey): string {
  return `the foreign key ${entityMetadata.name}.${column.relationMetadata?.propertyPath ?? column.propertyPath}`;
}
