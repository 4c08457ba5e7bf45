import type { DataSource, EntityMetadata, QueryRunner, Table } from 'typeorm';
import type { FieldEncrypter } from '../../core';
import { invalidOption, RecordCodec } from '../../core/spi';
import { describeEntity } from '../model/describe-entity';
import type { ProtectedColumn } from '../model/protected-entity';
import { isMysql, isSqlite } from '../sql';
import { mysqlSteps } from './mysql';
import { postgresSteps } from './postgres';
import { presentShapeOf } from './present-shape';
import { guardsOf, isReversible, requireSafety, warningsOf } from './risks';
import { sqliteSteps } from './sqlite';
import { type Line, literal } from './steps';
import { changeBetween, isEmpty, onlyCleansUp, type TableChange } from './table-shape';
import { ownColumnsOf, wantedShapeOf } from './wanted-shape';

// The entry to this folder. It compares each table's present shape with the wanted one, and a file for each database
// turns the difference into the lines of a migration.

export interface MigrationPlan {
  /** The tables that change. */
  readonly tables: readonly string[];
  /** The tables with personal data that the database has, and those that it lacks. */
  readonly present: readonly string[];
  readonly missing: readonly string[];
  /** True if it only takes away what a finished rollout had kept. */
  readonly isOnlyCleanUp: boolean;
  readonly warnings: readonly string[];
  readonly up: readonly Line[];
  readonly down: readonly Line[];
}

interface TablePlan {
  readonly fields: readonly ProtectedColumn[];
  readonly up: TableChange;
  readonly down: TableChange;
}

/** It only reads the schema, and needs neither a protected data source nor the key store. */
export async function planMigration(
  dataSource: DataSource,
  encrypter: FieldEncrypter,
): Promise<MigrationPlan> {
  const codec = new RecordCodec(encrypter);
  const runner = dataSource.createQueryRunner('master');
  const plans: TablePlan[] = [];
  const [present, missing, warnings]: string[][] = [[], [], []];
  try {
    for (const metadata of dataSource.entityMetadatas) {
      const isOwnTable = metadata.synchronize && !['entity-child', 'view'].includes(metadata.tableType);
      const fields = isOwnTable ? describeEntity(metadata, codec)?.columns : undefined;
      if (!fields) continue;
      const table = await runner.getTable(metadata.tablePath);
      (table ? present : missing).push(metadata.tablePath);
      if (!table) continue;
      const plan = await planTable(runner, metadata, table, fields);
      warnings.push(...warningsOf(plan.up, fields), ...otherDifferencesOf(metadata, table, fields));
      if (!isEmpty(plan.up)) plans.push(plan);
    }
    const tables = plans.map(({ up }) => up.metadata.tablePath);
    const up = await stepsOf(
      runner,
      plans.map((plan) => plan.up),
    );
    const isOnlyCleanUp = plans.every((plan) => onlyCleansUp(plan.up));
    return { tables, present, missing, isOnlyCleanUp, warnings, up, down: await wayBackOf(runner, plans) };
  } finally {
    await runner.release();
  }
}

async function planTable(
  runner: QueryRunner,
  metadata: EntityMetadata,
  table: Table,
  fields: readonly ProtectedColumn[],
): Promise<TablePlan> {
  const names = ownColumnsOf(fields).map(({ databaseName }) => databaseName);
  const present = await presentShapeOf(runner, metadata, table, names);
  const wanted = wantedShapeOf(metadata, fields, present);
  const up = changeBetween(metadata, present, wanted);
  requireSafety(up, fields);
  return { fields, up, down: changeBetween(metadata, wanted, present) };
}

async function stepsOf(runner: QueryRunner, changes: readonly TableChange[]): Promise<Line[]> {
  if (changes.length === 0) return [];
  const { connection: dataSource } = changes[0].metadata;
  if (isSqlite(dataSource)) return sqliteSteps(runner, changes);
  if (isMysql(dataSource)) return mysqlSteps(changes);
  if (dataSource.options.type === 'postgres') return postgresSteps(changes);
  throw invalidOption(
    'Migrations are written for PostgreSQL, MySQL, MariaDB and SQLite only. Write this one by hand.',
  );
}

async function wayBackOf(runner: QueryRunner, plans: readonly TablePlan[]): Promise<Line[]> {
  if (!plans.every(({ down }) => isReversible(down)))
    return [
      `throw new Error(${literal('A column has become text, and cannot be turned back without risk to its values.')});`,
    ];
  return [
    ...plans.flatMap(({ down, fields }) => guardsOf(down, fields)),
    ...(await stepsOf(
      runner,
      plans.map(({ down }) => down),
    )),
  ];
}

/** TypeORM's own migration would make these changes, and may drop a column for one. */
function otherDifferencesOf(
  metadata: EntityMetadata,
  table: Table,
  fields: readonly ProtectedColumn[],
): string[] {
  const own = ownColumnsOf(fields);
  const others = metadata.columns.filter((column) => !column.isVirtualProperty && !own.includes(column));
  const changed = [
    ...metadata.connection.driver.findChangedColumns(table.columns, others),
    ...others.filter(({ databaseName }) => !table.findColumnByName(databaseName)),
  ];
  const undeclared = table.columns.filter(({ name }) => !metadata.findColumnWithDatabaseName(name));
  return [
    ...changed.map(
      ({ databaseName }) =>
        `${metadata.tableName}.${databaseName} differs from its entity. It is not encrypted, so it is left to a migration of yours.`,
    ),
    ...undeclared.map(
      ({ name }) =>
        `${metadata.tableName}.${name} is in no entity. It is kept, but TypeORM's migration:generate would drop it with its data.`,
    ),
  ];
}
