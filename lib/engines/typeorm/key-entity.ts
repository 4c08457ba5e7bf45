import type { DataSource, EntityMetadata, EntityTarget } from 'typeorm';
import { misconfiguredStore } from '../../core/spi';
import type { SqlTableNames } from '../sql/tables';
import { typeorm } from './typeorm';

/** What a key entity of your own must map. Any other column needs a default, or must be nullable. */
export interface KeyEntity {
  /** The primary column: text of 64 characters or more. */
  id: string;
  /** An integer column. The Axon layout has none. */
  revision?: number;
  /** A `text` column. */
  body: string;
}

/** Reads the table's and the columns' names off the entity. */
export function namesOfEntity(metadata: EntityMetadata, isAxon: boolean): SqlTableNames {
  const [id, revision, body] = ['id', 'revision', 'body'].map((name) =>
    metadata.findColumnWithPropertyName(name),
  );
  const hasId =
    id?.isPrimary && !id.isGenerated && !metadata.hasMultiplePrimaryKeys && Number(id.length || 64) >= 64;
  if (!hasId || !body || !(isAxon || (revision && /^(medium|long)?text$/.test(String(body.type))))) {
    throw misconfiguredStore(
      `The key entity ${metadata.name} needs the columns id (primary, text of 64 characters or more), ` +
        `revision (integer) and body (of type 'text').`,
    );
  }
  return {
    name: metadata.tableName,
    schema: metadata.schema,
    columns: { id: id.databaseName, revision: revision?.databaseName, body: body.databaseName },
  };
}

export async function createTableOf(source: DataSource, entity: EntityTarget<KeyEntity>): Promise<void> {
  const runner = source.createQueryRunner();
  try {
    await runner.createTable(typeorm().Table.create(source.getMetadata(entity), source.driver), true);
  } finally {
    await runner.release();
  }
}
