import type { EntityMetadata, QueryRunner } from 'typeorm';
import { chunksOf } from '../support/values';
import type { Column } from './seam/internals';
import { TableSql } from './sql';

const TOKENS_AT_ONCE = 500;

/** Gives the rows that have one of the map's tokens the token that it maps to, unseen by listeners and time stamps. */
export async function moveTokens(
  metadata: EntityMetadata,
  index: string,
  moves: ReadonlyMap<string, string>,
  runner: QueryRunner,
): Promise<void> {
  const column = metadata.findColumnWithDatabaseName(index) as Column;
  const { primaryColumns } = metadata;
  for (const some of chunksOf([...moves], TOKENS_AT_ONCE)) {
    const hasToken = (sql: TableSql): string =>
      sql.among(
        [column],
        some.map(([from]) => ({ [index]: from })),
      );
    // The rows are read first: on MySQL, an update that finds none locks the gap, and two sign-ups then deadlock.
    const read = new TableSql(metadata);
    const { rows } = await read.run(runner, `${read.select(primaryColumns)} WHERE ${hasToken(read)}`);
    for (const found of chunksOf(rows, TOKENS_AT_ONCE)) {
      const sql = new TableSql(metadata);
      const cases = some.map(([from, to]) => `WHEN ${sql.bind(from)} THEN ${sql.bind(to)}`).join(' ');
      // A row that has another token by now keeps it.
      const token = `CASE ${sql.name(column)} ${cases} ELSE ${sql.name(column)} END`;
      await sql.run(runner, sql.update(new Map([[column, token]]), sql.among(primaryColumns, found)));
    }
  }
}
