import type { DataSource } from 'typeorm';
import type { FieldEncrypter } from '../core';
import { RecordCodec } from '../core/spi';
import type { Class } from '../support/values';
import { DataSourceModel } from './model/data-source-model';

export interface TableInventory {
  readonly table: string;
  readonly entity: string;
  readonly encrypted: readonly {
    owner: Class;
    property: string;
    column: string;
    isIndexed: boolean;
    /** Set for a `@Searchable` column: the kind of its search index, or `'none'`. */
    searchIndex?: string;
  }[];
  /** What `@OnErasure` does to the table. With single-table inheritance, each entity has its own entries. */
  readonly onErasure: readonly {
    entity: string;
    action: 'null' | 'delete';
    columns: readonly string[];
    prefix: string;
    subject: string;
  }[];
  /** The columns that are stored as they are, without foreign keys and the library's indexes. */
  readonly others: readonly { property: string; column: string }[];
}

/** What each table encrypts, and what it does not. It leaves the key store alone. */
export function tablesIn(dataSource: DataSource, encrypter: FieldEncrypter): TableInventory[] {
  const model = new DataSourceModel(dataSource, new RecordCodec(encrypter));
  return dataSource.entityMetadatas
    .filter(({ tableType }) => tableType === 'regular')
    .map((metadata) => {
      const targets = model.columnsOf(metadata);
      const covered = targets.flatMap(({ name, indexes }) => [name, ...indexes.map((index) => index.name)]);
      return {
        table: metadata.tableName,
        entity: metadata.name,
        encrypted: targets.map(({ plan: { owner, property }, column, index, search }) => ({
          owner,
          property,
          column: column.databaseName,
          isIndexed: index !== undefined,
          searchIndex: search && (search.indexKind ?? 'none'),
        })),
        onErasure: model.subjectTables
          .filter((table) => table.metadata.tablePath === metadata.tablePath)
          .flatMap(({ name, erasureRules }) =>
            erasureRules.map(({ action, columns, subject: { rule } }) => ({
              entity: name,
              action,
              columns,
              prefix: rule.prefix,
              subject: rule.property,
            })),
          ),
        others: metadata.columns
          .filter(
            ({ databaseName, referencedColumn }) => !referencedColumn && !covered.includes(databaseName),
          )
          .map(({ propertyPath, databaseName }) => ({ property: propertyPath, column: databaseName })),
      };
    });
}
