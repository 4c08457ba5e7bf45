import type { EntityMetadata } from 'typeorm';
import { type PropertyPlan, Schema } from '../../core/spi';
import type { Class } from '../../support/values';
import type { Column } from '../seam/internals';
import { columnAt, familyHoldersOf } from './holders';

// What can be told from the decorators alone, for a data source that belongs to no application.

const schema = new Schema();

export function hasPersonalProperties(type: Class): boolean {
  return Boolean(schema.planOf(type)?.properties.length);
}

/** It is asked for every query, so the answer is kept. */
export function hasPersonalData(metadata: EntityMetadata): boolean {
  return schema.remember(metadata, () =>
    familyHoldersOf(metadata).some(({ type }) => hasPersonalProperties(type)),
  );
}

/** Keeps what is derived from decorators until another one runs. */
export function untilRedecorated<T>(key: object, derive: () => T): T {
  return schema.remember(key, derive);
}

/** The property that has the column, which for a serialized property is its storage field. */
export function storagePropertyOf(type: Class, property: string): string {
  const plan = schema.planOf(type)?.properties.find((candidate) => candidate.property === property);
  return plan?.rules.at(0)?.storage?.property ?? property;
}

export function personalColumnsOf(
  metadata: EntityMetadata,
): { column: Column; label: string; rollout: PropertyPlan['rollout'] }[] {
  return familyHoldersOf(metadata).flatMap((holder) =>
    (schema.planOf(holder.type)?.properties ?? []).flatMap(({ property, rollout }) => {
      const column = columnAt(metadata, holder, storagePropertyOf(holder.type, property));
      return column && !column.relationMetadata
        ? { column, label: `${metadata.name}.${holder.path}${property}`, rollout }
        : [];
    }),
  );
}
