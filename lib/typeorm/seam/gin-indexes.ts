import type { DataSource } from 'typeorm';
import { processWide } from '../../support/process-wide';
import { intercept } from './internals';

/** An index whose name starts so is a GIN index. */
export const GIN_PREFIX = 'gdpr_tokens_';

interface IndexWriter {
  createIndexSql(table: object | string, index: { name?: string; columnNames: string[] }): { query: string };
}

const entered = processWide('gin-runners', () => new WeakSet<object>());

/** TypeORM 0.3 knows no types of index, so there the statement that creates ours is amended. */
export function supportGinIndexes({ driver }: DataSource): void {
  if ('supportedIndexTypes' in driver) return;
  const prototype = Object.getPrototypeOf(driver.createQueryRunner('master')) as object;
  if (entered.has(prototype)) return;
  entered.add(prototype);
  intercept<IndexWriter, Parameters<IndexWriter['createIndexSql']>, { query: string }>(
    prototype,
    'createIndexSql',
    (self, original, [table, index]) => {
      const statement = original.call(self, table, index);
      const columns = `("${index.columnNames[0]}")`;
      if (index.name?.startsWith(GIN_PREFIX))
        statement.query = statement.query.replace(columns, () => `USING gin ${columns}`);
      return statement;
    },
  );
}

/** Whether our GIN indexes, if the data source has any, would be created as such. It sends nothing. */
export function createsGinIndexes(dataSource: DataSource): boolean {
  const indexes = dataSource.entityMetadatas.flatMap(({ indices }) => indices);
  if (!indexes.some(({ name }) => name?.startsWith(GIN_PREFIX))) return true;
  const writer = dataSource.driver.createQueryRunner('master') as unknown as IndexWriter;
  const index = { name: `${GIN_PREFIX}trial`, columnNames: ['tokens'], type: 'gin' };
  return /USING gin \("tokens"\)/.test(writer.createIndexSql('trial', index).query);
}
