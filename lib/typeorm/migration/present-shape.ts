import type { EntityMetadata, QueryRunner, Table, TableIndex } from 'typeorm';
import { isCiphertextCheck } from '../model/ciphertext-checks';
import { storedChecksOf } from '../model/mysql-checks';
import { isMysql } from '../sql';
import { DRAFT_PREFIX } from './postgres';
import type { CheckShape, IndexShape, TableShape, Typed } from './table-shape';

const IN_MYSQL_TABLE = 'TABLE_SCHEMA = ? AND TABLE_NAME = ?';

/** How the named columns are in the database now. */
export async function presentShapeOf(
  runner: QueryRunner,
  metadata: EntityMetadata,
  table: Table,
  names: readonly string[],
): Promise<TableShape> {
  const whole = isMysql(metadata.connection) ? await shapeOnMysql(runner, metadata, table) : shapeOf(table);
  const isMentionedIn = ({ expression }: CheckShape): boolean =>
    expression
      .replace(/'[^']*'/g, '')
      .split(/[^\p{L}\p{N}_$]+/u)
      .some((word) => names.includes(word));
  return {
    columns: whole.columns.filter(({ name }) => names.includes(name)),
    indexes: whole.indexes.filter(({ columns }) => columns.some((name) => names.includes(name))),
    checks: whole.checks.filter((check) => isCiphertextCheck(check) || isMentionedIn(check)),
  };
}

function shapeOf({ columns, uniques, indices, checks }: Table): TableShape {
  const constraints = uniques.map(({ name = '', columnNames, deferrable }) => ({
    name,
    columns: columnNames,
    isUnique: true,
    isConstraint: true,
    deferrable,
  }));
  const indexes = indices.map(({ name = '', columnNames, isUnique, where, type }: Typed<TableIndex>) => ({
    name,
    columns: columnNames,
    isUnique,
    isConstraint: false,
    where,
    method: type,
  }));
  return {
    columns,
    // What a failed attempt has left is dropped by the next.
    indexes: [...constraints, ...indexes.filter(({ name }) => !name.startsWith(DRAFT_PREFIX))],
    checks: checks.map(({ name = '', expression = '' }) => ({ name, expression })),
  };
}

/** TypeORM reads neither the prefixes of an index, nor checks, nor a collation that is the database's default. */
async function shapeOnMysql(
  runner: QueryRunner,
  metadata: EntityMetadata,
  table: Table,
): Promise<TableShape> {
  const place = [table.database, metadata.tableName];
  const collations = (await runner.query(
    `SELECT COLUMN_NAME AS name, COLLATION_NAME AS collation FROM information_schema.COLUMNS WHERE ${IN_MYSQL_TABLE}`,
    place,
  )) as { name: string; collation: string | null }[];
  const parts = (await runner.query(
    'SELECT INDEX_NAME AS owner, COLUMN_NAME AS name, SUB_PART AS prefix FROM information_schema.STATISTICS ' +
      `WHERE ${IN_MYSQL_TABLE} ORDER BY SEQ_IN_INDEX`,
    place,
  )) as { owner: string; name: string; prefix: number | string | null }[];
  return {
    columns: table.columns.map((column) => {
      const collation = collations.find(({ name }) => name === column.name)?.collation ?? undefined;
      return Object.assign(column.clone(), { collation, charset: undefined });
    }),
    indexes: table.indices.map(({ name = '', isUnique, isFulltext }): IndexShape => {
      const own = parts.filter(({ owner }) => owner === name);
      return {
        name,
        columns: own.map((part) => part.name),
        isUnique,
        isConstraint: false,
        method: isFulltext ? 'FULLTEXT' : undefined,
        prefixes: Object.fromEntries(own.map((part) => [part.name, Number(part.prefix)])),
      };
    }),
    checks: await storedChecksOf(metadata, isCiphertextCheck),
  };
}
