import type { EntityMetadata } from 'typeorm';
import { isObject, toArray } from '../../support/values';
import { type Builder, dataSourceOf, internalsOf, mainMetadataOf, type Row } from './internals';
import { withOwnSql } from './own-sql';

/** A builder's whole SQL, with the names that the database knows, and with parameters that still have names. */
export interface SqlStatement {
  readonly sql: string;
  readonly parameters: Row;
}

const drafts = new WeakSet<Builder>();

export function statementOf(builder: Builder): SqlStatement {
  // Writing the SQL adds parameters, so it comes first.
  const sql = builder.getQuery();
  return { sql, parameters: builder.getParameters() };
}

/** A stand-in for the builder, from which TypeORM takes this statement. */
export function sending(builder: Builder, statement: SqlStatement): Builder {
  const { sql, parameters } = withOwnSql(statement);
  // Every query of every entity comes through here, so only what numbering the parameters can need is copied.
  const standIn = Object.create(Object.getPrototypeOf(builder) as object) as Row;
  standIn['dataSource' in builder ? 'dataSource' : 'connection'] = dataSourceOf(builder);
  standIn.expressionMap = builder.expressionMap;
  standIn.queryRunner = internalsOf(builder).queryRunner;
  standIn.getQuery = (): string => sql;
  standIn.getParameters = (): Row => parameters;
  return standIn as unknown as Builder;
}

/** The statement as it would be written now, to be looked at and never sent. Rows that hold no SQL may be left out. */
export function draftOf(builder: Builder): SqlStatement {
  const draft = builder.clone();
  drafts.add(draft);
  const { expressionMap } = draft;
  const { valuesSet } = expressionMap;
  const onUpdate = expressionMap.onUpdate as typeof expressionMap.onUpdate | undefined;
  if (Array.isArray(valuesSet))
    expressionMap.valuesSet = valuesSet.filter(
      (row: Row, at) => at === 0 || sqlValuesIn(builder, row).length > 0,
    );
  // TypeORM adds to this list each time that it writes an upsert.
  if (onUpdate)
    expressionMap.onUpdate = { ...onUpdate, overwriteCondition: onUpdate.overwriteCondition?.slice() };
  return statementOf(draft);
}

export function isDraft(builder: Builder): boolean {
  return drafts.has(builder);
}

/** Whether any piece of SQL that the builder was given passes the test. It is much quicker than writing the statement. */
export function someFragment(builder: Builder, test: (sql: string) => boolean): boolean {
  const isIn = (value: unknown): boolean => {
    if (typeof value === 'string') return test(value);
    if (!isObject(value)) return false;
    return 'expressionMap' in value ? someFragment(value as Builder, test) : Object.values(value).some(isIn);
  };
  const { expressionMap: map } = builder;
  const virtualColumnsOf = ({ columns }: EntityMetadata): unknown[] =>
    columns.map(({ query }) => query?.('alias'));
  return isIn([
    map.aliases.map((alias) => [
      alias.subQuery,
      alias.tablePath,
      alias.hasMetadata && virtualColumnsOf(alias.metadata),
    ]),
    map.joinAttributes.map(({ condition }) => condition),
    [map.selects, map.selectDistinctOn, map.wheres, map.groupBys, map.havings, Object.keys(map.orderBys)],
    [map.commonTableExpressions, map.onUpdate, map.returning, Reflect.get(map, 'insertFromSelect')],
    toArray<unknown>(map.valuesSet).flatMap((row) => sqlValuesIn(builder, row).map((sql) => sql())),
  ]);
}

function sqlValuesIn(builder: Builder, row: unknown): (() => unknown)[] {
  if (!isObject(row)) return [];
  const values: unknown[] =
    mainMetadataOf(builder)?.columns.map((column): unknown => column.getEntityValue(row)) ??
    Object.values(row);
  return values.filter((value): value is () => unknown => typeof value === 'function');
}
