import type { EntityMetadata, QueryRunner } from 'typeorm';
import type { Comparison } from '../query/column-uses';
import { spanOf } from '../query/syntax/tokens';
import { type Builder, mainMetadataOf } from '../seam/internals';
import { isMysql, isSqlite, TableSql } from '../sql';
import type { StatementSearch } from './statement-search';

/**
 * A clone of an update or a delete whose WHERE has been searched. It must not change a row for what that said
 * before another write.
 */
export async function searchedWrite(
  builder: Builder,
  runner: QueryRunner,
  search: StatementSearch,
  comparisons: readonly Comparison[],
): Promise<Builder> {
  const { root, statement } = search;
  const filters = comparisons.filter((use) => root.clauseOf(use)?.keyword === 'WHERE');
  if (filters.length === 0) return builder;
  const where = (): string => statement.textOf(spanOf(root.tokensOf('WHERE')));
  const metadata: EntityMetadata | undefined = mainMetadataOf(builder);
  const lock =
    metadata && runner.isTransactionActive && !isSqlite(runner.connection) && new TableSql(metadata).lock();

  if (!lock) await search.decide(filters, { checksCiphertext: true });
  // MySQL's own write locks each row that it looks at, and only a locking read sees the rows as that write would.
  else if (isMysql(runner.connection)) await search.decide(filters, { lock });
  else {
    // PostgreSQL's locks only the rows that it changes. So these are found first, then locked and read again.
    await search.decide(filters, {});
    await search.decide(filters, { lock, within: where() });
  }
  const clone = builder.clone().setParameters(statement.added);
  clone.expressionMap.wheres = [{ type: 'simple', condition: where() }];
  return clone;
}
