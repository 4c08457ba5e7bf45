import type { EntityMetadata, getMetadataArgsStorage } from 'typeorm';
import { indexDeclarationsOf } from '../../core/spi';
import { type Class, lineageOf } from '../../support/values';
import { unfitColumn } from '../errors';
import { columnAt, familyHoldersOf } from './holders';
import { tolerateKeptIndex } from './kept-for-rollout';

/**
 * Moves unique constraints and indexes from an encrypted column to its blind index, where they mean something.
 * It runs on every data source, so that generated migrations agree with the application.
 */
export function moveConstraintsToIndexes(metadata: EntityMetadata): void {
  for (const holder of familyHoldersOf(metadata)) {
    for (const declaration of indexDeclarationsOf(holder.type)) {
      if (declaration.decorator !== 'BlindIndex') continue;
      const from = columnAt(metadata, holder, declaration.property);
      const to = columnAt(metadata, holder, declaration.column);
      if (!from || !to) continue;
      for (const constraint of [...metadata.uniques, ...metadata.indices]) {
        constraint.columns = constraint.columns.map((column) => (column === from ? to : column));
        if (constraint.columns.includes(to)) tolerateKeptIndex(metadata, constraint.name);
      }
    }
  }
}

type ColumnArgs = ReturnType<typeof getMetadataArgsStorage>['columns'][number];

/** The columns of these classes, with one more for each index whose column the user has not declared. */
export function withIndexColumns(declared: readonly ColumnArgs[], classes: readonly Class[]): ColumnArgs[] {
  const columns = [...declared];
  // The most general class first, so that an inherited index belongs to the class that declares it.
  for (const target of classes.toSorted((a, b) => lineageOf(a).length - lineageOf(b).length)) {
    for (const { column: propertyName, property, decorator } of indexDeclarationsOf(target)) {
      if (decorator === 'Searchable' && declared.some((column) => column.propertyName === propertyName))
        throw unfitColumn(
          `${target.name}.${property}`,
          `would keep its search index in ${propertyName}, which is a column of yours. Give @Searchable another column.`,
        );
      if (columns.some((column) => column.propertyName === propertyName)) continue;
      const options = { type: 'varchar', length: 32, nullable: true, select: false } as const;
      columns.push({ target, propertyName, mode: 'regular', options });
    }
  }
  return columns;
}
