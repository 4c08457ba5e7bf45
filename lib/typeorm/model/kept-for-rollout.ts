import { hash } from 'node:crypto';
import type { DataSource, EntityMetadata, TableColumn } from 'typeorm';
import { processWide } from '../../support/process-wide';
import type { Column } from '../seam/internals';
import { personalColumnsOf } from './personal-columns';

// During a rollout, older releases still rely on the indexes and the default of a clear column. The entities no longer
// declare those, so TypeORM's `synchronize` and `migration:generate` are told to leave them alone.

type Index = EntityMetadata['indices'][number];

const SUFFIX = '_clear';
/** PostgreSQL's limit, which is the lowest. */
const LONGEST_NAME = 63;

const tolerantDrivers = processWide('kept-defaults', () => new WeakSet<object>());

/** The name of the index that stays on the clear column once the constraint of this name has moved to the blind index. */
export function keptNameOf(name: string): string {
  return (Buffer.byteLength(name + SUFFIX) > LONGEST_NAME ? hash('sha1', name) : name) + SUFFIX;
}

export function tolerateKeptIndex(metadata: EntityMetadata, movedName: string): void {
  const name = keptNameOf(movedName);
  if (metadata.indices.some((index) => index.name === name)) return;
  const ignored = { entityMetadata: metadata, name, columns: [], isUnique: false, synchronize: false };
  metadata.indices = [...metadata.indices, ignored as unknown as Index];
}

export function tolerateKeptDefaults(metadata: EntityMetadata): void {
  const { driver } = metadata.connection;
  if (tolerantDrivers.has(driver) || !metadata.columns.some(keepsItsDefault)) return;
  tolerantDrivers.add(driver);
  const findChanged = driver.findChangedColumns.bind(driver);
  const compare: DataSource['driver']['findChangedColumns'] = (stored, declared) => {
    const kept = declared.filter(keepsItsDefault).map(({ databaseName }) => databaseName);
    return findChanged(
      stored.map((column) => (kept.includes(column.name) ? withoutDefault(column) : column)),
      declared,
    );
  };
  driver.findChangedColumns = compare;
}

export function keepsItsDefault(column: Column): boolean {
  return (
    column.default === undefined &&
    personalColumnsOf(column.entityMetadata).some(
      (personal) => personal.rollout && personal.column.databaseName === column.databaseName,
    )
  );
}

function withoutDefault(column: TableColumn): TableColumn {
  return Object.assign(column.clone(), { default: undefined });
}
