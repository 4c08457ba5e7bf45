import { isObject, toArray } from '../../support/values';
import type { PersonalColumns } from '../model/protected-entity';
import { catalogOf } from '../query/catalog';
import { type Builder, dataSourceOf, type Row } from '../seam/internals';

/**
 * TypeORM finds no entity for another spelling of its table, such as `public.member`, so the values would go in as
 * they are. A value that is `NULL` may, since it is the same encrypted.
 */
export function refuseWriteByTableName(builder: Builder, personal: PersonalColumns): void {
  const { mainAlias, valuesSet } = builder.expressionMap;
  if (!mainAlias?.tablePath || mainAlias.hasMetadata) return;
  const path = mainAlias.tablePath.split('.').map((part) => part.replace(/["`]/g, ''));
  const metadata = catalogOf(dataSourceOf(builder)).entitiesAt(path).at(0);
  const entries = toArray<unknown>(valuesSet)
    .filter(isObject)
    .flatMap((values) => Object.entries(values as Row));
  const names = new Set(entries.filter(([, value]) => value != null).map(([name]) => name.toLowerCase()));
  const written = personal
    .columnsOf(metadata)
    .find(({ column }) => names.has(column.databaseName.toLowerCase()));
  if (written) {
    throw personal.refusal(
      written.label,
      `is encrypted, but TypeORM does not take "${mainAlias.tablePath}" for its entity. Pass the entity's class.`,
    );
  }
}
