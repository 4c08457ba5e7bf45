import type { DataSource, EntityTarget, ObjectLiteral } from 'typeorm';
import { invalidOption, wholeNumber } from '../../core/spi';
import { batchesOf } from '../../support/values';
import { requireProtection } from '../registry';
import type { Column, Row } from '../seam/internals';
import type { Placement } from './entity-read';
import { hideProperty } from './hidden-index';

/** Says where an entity's columns are in raw rows. By default they have their column or property names. */
export interface RawRowOptions {
  /** The query's alias for the entity, which TypeORM puts before each column's name. */
  alias?: string;
  /** Other names, by property path: `{ email: 'mail', id: 'owner' }`. */
  columns?: Readonly<Record<string, string>>;
}

/** Copies of raw rows, such as those of `getRawMany` or `returning`, with one entity's columns decrypted. */
export async function decryptRaw<T extends object>(
  dataSource: DataSource,
  entity: EntityTarget<ObjectLiteral>,
  rows: readonly T[],
  { alias, columns = {} }: RawRowOptions = {},
): Promise<T[]> {
  const protection = requireProtection(dataSource);
  const metadata = dataSource.getMetadata(entity);
  if (rows.length === 0) return [];
  const keyOf = ({ databaseName, propertyPath }: Column, path: string): string | undefined =>
    [
      columns[path],
      columns[propertyPath],
      ...(alias ? [`${alias}_${databaseName}`] : [databaseName, propertyPath]),
    ].find((key) => key in rows[0]);

  const placements = protection.model.columnsOf(metadata).flatMap((target): Placement[] => {
    const key = keyOf(target.column, target.path);
    if (key === undefined) return [];
    const subjectKeys = target.subjects.map(({ column, rule }) => {
      const subjectKey = keyOf(column, rule.property);
      if (subjectKey !== undefined) return subjectKey;
      throw invalidOption(
        `The rows have ${target.label} but not its subject ${rule.label}. Select it too, or name it in columns.`,
      );
    });
    return [{ field: target, key, subjectKeys }];
  });
  if (placements.length === 0) {
    throw invalidOption(
      `The rows have no encrypted column of ${metadata.name}. Pass the query's alias, or name them in columns.`,
    );
  }
  const copies = await protection.codec.decrypt(rows as readonly Row[], {
    placements,
    present: (_target, clear) => clear,
    mayRepeat: false,
  });
  for (const index of protection.model.columnsOf(metadata).flatMap(({ indexes }) => indexes)) {
    const key = keyOf(index.column, index.column.propertyPath);
    if (key !== undefined) for (const copy of copies) hideProperty(copy, key);
  }
  return copies as T[];
}

/** The same for a stream of rows, with the keys of each batch fetched together. */
export async function* decryptRawStream<T extends object>(
  dataSource: DataSource,
  entity: EntityTarget<ObjectLiteral>,
  rows: AsyncIterable<T>,
  options: RawRowOptions & { batchSize?: number } = {},
): AsyncIterable<T> {
  for await (const batch of batchesOf(rows, wholeNumber('batchSize', options.batchSize, 500))) {
    yield* await decryptRaw(dataSource, entity, batch, options);
  }
}
