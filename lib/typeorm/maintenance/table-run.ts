import type { DataSource, EntityTarget, ObjectLiteral } from 'typeorm';
import { invalidOption, wholeNumber } from '../../core/spi';
import type { ProtectedEntity } from '../model/protected-entity';
import type { Protection } from '../protection';
import { TableSql } from '../sql';
import { withRunner } from '../transactions';
import { DEFAULT_BATCH_SIZE, type Scan } from './table-scan';

/** How far a pass over the tables has come. */
export interface TableProgress {
  readonly entity: string;
  /** Rows of this entity that this run has read. */
  readonly scanned: number;
  /** How many rows the entity had when the run reached it. */
  readonly total: number;
}

/** Options of both `backfill` and `checkDataSource`. */
export interface TableRunOptions {
  /** Default: every entity with personal data. */
  entities?: readonly EntityTarget<ObjectLiteral>[];
  /** Rows at a time. Default 500. */
  batchSize?: number;
  /** Stops after the present batch, and rejects with the signal's reason. */
  signal?: AbortSignal;
}

export function scansOf(protection: Protection, { entities, batchSize }: TableRunOptions): Scan[] {
  const { dataSource, tables } = protection;
  const chosen = entities?.map((target) => tableOf(dataSource, tables, target)) ?? tables;
  const size = Math.min(wholeNumber('batchSize', batchSize, DEFAULT_BATCH_SIZE), 5000);
  return [...new Set(chosen)].map((entity) => ({ entity, targets: entity.columns, batchSize: size }));
}

export async function countRows({ metadata }: ProtectedEntity): Promise<number> {
  const sql = new TableSql(metadata);
  const { rows } = await withRunner(metadata.connection, undefined, (runner) =>
    sql.run(runner, `SELECT COUNT(*) AS total FROM ${sql.table}`),
  );
  return Number(rows[0].total);
}

function tableOf(
  dataSource: DataSource,
  tables: readonly ProtectedEntity[],
  target: EntityTarget<ObjectLiteral>,
): ProtectedEntity {
  const path = dataSource.hasMetadata(target) ? dataSource.getMetadata(target).tablePath : undefined;
  const table = tables.find(({ metadata }) => metadata.tablePath === path);
  if (table) return table;
  throw invalidOption(
    `The option entities names one with no personal data. Choose from ${tables.map(({ metadata }) => metadata.name).join(', ')}.`,
  );
}
