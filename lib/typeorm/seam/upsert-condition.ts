import { defineData } from '../../support/values';
import { unsupportedTypeOrm } from '../errors';
import { isMysql, isSqlite, type TableSql } from '../sql';
import type { Column, InsertBuilder } from './internals';
import { markFor } from './own-sql';

/** SQL for a column of the row that an upsert has met, and for the value that it brought. */
export function sidesOf(
  builder: InsertBuilder,
  sql: TableSql,
  column: Column,
): [stored: string, offered: string] {
  const name = sql.name(column);
  if (isMysql(sql.dataSource)) return [name, `VALUES(${name})`];
  const hasAlias = builder.alias !== sql.metadata.tablePath && !isSqlite(sql.dataSource);
  return [`${builder.escape(hasAlias ? builder.alias : sql.metadata.tableName)}.${name}`, `EXCLUDED.${name}`];
}

/**
 * Lets an upsert overwrite only rows that meet the condition. On MySQL and SQLite any other row fails the statement,
 * which then changes nothing. On PostgreSQL a failure would end the transaction, so that row is passed over.
 */
export function overwriteOnlyIf(builder: InsertBuilder, { dataSource }: TableSql, condition: string): void {
  const { expressionMap } = builder;
  const { onUpdate } = expressionMap;
  let mark: string;
  let amend: (sql: string) => string;
  if (isMysql(dataSource)) {
    const first = builder.escape(onUpdate.overwrite?.[0] ?? '');
    const lead = ` ON DUPLICATE KEY UPDATE ${first} = `;
    mark = markFor(builder, `IF(IF(${condition}, 1, (SELECT 1 UNION SELECT 2)), VALUES(${first}), ${first})`);
    amend = (sql): string => sql.replace(`${lead}VALUES(${first})`, () => lead + mark);
  } else if (isSqlite(dataSource)) {
    mark = markFor(builder, `CASE WHEN ${condition} THEN 1 ELSE ABS(-9223372036854775807 - 1) END`);
    amend = (sql): string => `${sql} WHERE ${mark}`;
  } else {
    mark = markFor(builder, condition);
    if (!onUpdate.overwriteCondition?.length)
      onUpdate.overwriteCondition = [{ type: 'simple', condition: '1=1' }];
    expressionMap.extraAppendedAndWhereCondition = mark;
    // The first versions of TypeORM 0.3 take no condition.
    const joiner = onUpdate.skipUpdateIfNoValuesChanged ? 'AND' : 'WHERE';
    amend = (sql): string =>
      sql.includes(mark)
        ? sql
        : sql.replace(/ RETURNING (?!.* DO UPDATE )|$/s, (rest) => ` ${joiner} ${mark}${rest}`);
  }
  const render = builder.getQuery.bind(builder);
  defineData(builder, 'getQuery', (): string => {
    const sql = amend(render());
    if (!sql.includes(mark)) throw unsupportedTypeOrm('upsert does not behave as expected');
    return sql;
  });
}

/** Whether the statement failed in the way that `overwriteOnlyIf` provokes. */
export function isFailedCondition(error: unknown): boolean {
  const { code, message } = error as { code?: string; message?: string };
  return code === 'ER_SUBQUERY_NO_1_ROW' || Boolean(message?.endsWith('integer overflow'));
}
