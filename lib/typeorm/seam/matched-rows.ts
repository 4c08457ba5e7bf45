import type { QueryRunner } from 'typeorm';
import { internalsOf, type Row, type UpdateBuilder, viewOf } from './internals';

/** Runs `select` with the update's own conditions, order and limit, to learn which rows it would change. */
export async function rowsMatchedBy(
  update: UpdateBuilder,
  select: string,
  suffix: string,
  runner: QueryRunner,
): Promise<Row[]> {
  const clone = update.clone();
  clone.expressionMap.valuesSet = {};
  const createUpdateExpression = (): string => select + internalsOf(clone).createWhereExpression();
  const [sql, parameters] = viewOf(clone, { createUpdateExpression }).getQueryAndParameters();
  return (await runner.query(sql + suffix, parameters, true)).records as Row[];
}
