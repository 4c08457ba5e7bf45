import type { DataSource } from 'typeorm';
import type { Class } from '../support/values';
import { requireProtection } from './registry';

export interface TableInventory {
  readonly table: string;
  readonly entity: string;
  readonly encrypted: readonly { owner: Class; property: string; column: string; isIndexed: boolean }[];
  /** The columns that are stored as they are, without foreign keys and the library's indexes. */
  readonly others: readonly { property: string; column: string }[];
}

/** What each table of a protected data source encrypts, and what it does not. */
export function tablesIn(dataSource: DataSource): TableInventory[] {
  const protection = requireProtection(dataSource);
  return dataSource.entityMetadatas
    .filter(({ tableType }) => tableType === 'regular')
    .map((metadata) => {
      const targets = protection.model.columnsOf(metadata);
      const covered = targets.flatMap(({ name, indexes }) => [name, ...indexes.map((index) => index.name)]);
      return {
        table: metadata.tableName,
        entity: metadata.name,
        encrypted: targets.map(({ plan: { owner, property }, column, index }) => ({
          owner,
          property,
          column: column.databaseName,
          isIndexed: index !== undefined,
        })),
        others: metadata.columns
          .filter(
            ({ databaseName, referencedColumn }) => !referencedColumn && !covered.includes(databaseName),
          )
          .map(({ propertyPath, databaseName }) => ({ property: propertyPath, column: databaseName })),
      };
    });
}
