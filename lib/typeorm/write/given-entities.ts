import type { EntityMetadata } from 'typeorm';
import type { RecordCodec } from '../../core/spi';
import { everythingIn } from '../../support/object-graph';
import { isObject, toArray } from '../../support/values';
import type { DataSourceModel } from '../model/data-source-model';
import type { Row } from '../seam/internals';
import { holderOf } from '../seam/virtual-columns';

/** An object that a subscriber was given as an entity, or has loaded. */
export interface GivenEntity {
  readonly source: { readonly codec: RecordCodec; readonly model: DataSourceModel };
  readonly metadata: EntityMetadata;
  readonly object: Row;
}

/** The personal values that one object had at one moment. */
export interface Snapshot {
  readonly codec: RecordCodec;
  readonly original: Parameters<RecordCodec['fieldCopiedFrom']>[0];
}

/** Collects the personal values of entities and of the entities inside them. */
export class Snapshots {
  private readonly byObject = new Map<Row, Snapshot[]>();

  get all(): Snapshot[] {
    return [...this.byObject.values()].flat();
  }

  /** An object that has changed is taken again, since a subscriber may hold a copy of either state. */
  take(entities: readonly GivenEntity[]): this {
    for (const given of withRelations([...instancesIn(entities), ...entities])) {
      const snapshot = snapshotOf(given);
      if (!snapshot) continue;
      const earlier = this.byObject.get(given.object) ?? [];
      if (!earlier.some((other) => areAlike(other, snapshot)))
        this.byObject.set(given.object, [...earlier, snapshot]);
    }
    return this;
  }
}

/** An instance of an entity class may be in any property, as after `leftJoinAndMapOne`. */
function* instancesIn(entities: readonly GivenEntity[]): Generator<GivenEntity> {
  for (const source of new Set(entities.map((given) => given.source))) {
    const objects = entities.filter((given) => given.source === source).map(({ object }) => object);
    for (const part of everythingIn(objects)) {
      const metadata =
        isObject(part) && source.model.builtFrom.find(({ target }) => target === part.constructor);
      if (metadata) yield { source, metadata, object: part as Row };
    }
  }
}

/** A relation may also hold a plain object. */
function withRelations(entities: readonly GivenEntity[]): Iterable<GivenEntity> {
  const found = new Map(entities.map((given) => [given.object, given]));
  for (const { source, metadata, object } of found.values())
    for (const relation of metadata.relations)
      for (const related of toArray<unknown>(relation.getEntityValue(object)).filter(isObject) as Row[])
        if (!found.has(related))
          found.set(related, { source, metadata: relation.inverseEntityMetadata, object: related });
  return found.values();
}

function snapshotOf({ source: { codec, model }, metadata, object }: GivenEntity): Snapshot | undefined {
  const columns = model.columnsOf(metadata);
  if (columns.length === 0) return undefined;
  const values = columns.map((field) => ({
    field,
    value: holderOf(field.column, object)?.[field.plan.property],
  }));
  const open = metadata.columns
    .filter((column) => !columns.some((field) => field.column === column))
    .map((column): unknown => column.getEntityValue(object));
  return { codec, original: { values, open: [metadata.name, metadata.tableName, ...open] } };
}

function areAlike({ original: one }: Snapshot, { original: other }: Snapshot): boolean {
  return (
    one.values.length === other.values.length &&
    one.values.every(({ value }, at) => value === other.values[at].value)
  );
}
