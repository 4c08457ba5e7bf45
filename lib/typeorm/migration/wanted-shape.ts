import type { EntityMetadata, TableColumn } from 'typeorm';
import { typeorm } from '../../engines/typeorm';
import { isCiphertextCheck } from '../model/ciphertext-checks';
import { keepsItsDefault, keptNameOf } from '../model/kept-for-rollout';
import { personalColumnsOf } from '../model/personal-columns';
import type { ProtectedColumn } from '../model/protected-entity';
import type { Column } from '../seam/internals';
import { isMysql } from '../sql';
import { withMysqlPrefixes } from './mysql-prefixes';
import { type CheckShape, type IndexShape, servesAlike, type TableShape, type Typed } from './table-shape';

/** The columns that a migration looks after. */
export function ownColumnsOf(fields: readonly ProtectedColumn[]): Column[] {
  return [
    ...new Set(fields.flatMap(({ column, indexes }) => [column, ...indexes.map((index) => index.column)])),
  ];
}

/** What the entity asks for, and what a rollout needs kept. What is right already is taken from `present` as it is. */
export function wantedShapeOf(
  metadata: EntityMetadata,
  fields: readonly ProtectedColumn[],
  present: TableShape,
): TableShape {
  const own = ownColumnsOf(fields);
  const declaredTable = typeorm().Table.create(metadata, metadata.connection.driver);
  const columns = own.map((column) => {
    const isIt = ({ name }: TableColumn): boolean => name === column.databaseName;
    return wantedColumn(column, declaredTable.columns.find(isIt) as TableColumn, present.columns.find(isIt));
  });
  const declared = declaredIndexesOf(metadata, own);
  const unmanaged = present.indexes.filter(({ name }) => isLeftToTheUser(metadata, name, declared));
  const indexes = [
    ...declared.map((index) => present.indexes.find((stored) => isSame(stored, index)) ?? index),
    ...declared.flatMap((index) => keptFor(index, metadata, fields, present) ?? []),
    ...unmanaged,
  ];
  return {
    columns,
    indexes: isMysql(metadata.connection)
      ? indexes.map((index) => withMysqlPrefixes(index, present.columns, columns))
      : indexes,
    checks: wantedChecks(metadata, present.checks),
  };
}

function wantedColumn(column: Column, declared: TableColumn, stored: TableColumn | undefined): TableColumn {
  if (!stored) return declared;
  const { connection: dataSource } = column.entityMetadata;
  // Uniqueness is a matter of the indexes, and MySQL's collation is one that TypeORM does not compare.
  const comparable = Object.assign(stored.clone(), { isUnique: declared.isUnique });
  const hasStrayDefault = stored.default != null && column.default === undefined && !keepsItsDefault(column);
  if (!hasStrayDefault && dataSource.driver.findChangedColumns([comparable], [column]).length === 0)
    return stored;
  const wanted = declared.clone();
  if (keepsItsDefault(column)) wanted.default = stored.default as unknown;
  const takesCollation = !/json|blob|binary/.test(wanted.type) && !wanted.charset;
  if (isMysql(dataSource) && takesCollation) wanted.collation ??= stored.collation;
  return wanted;
}

function declaredIndexesOf({ uniques, indices }: EntityMetadata, own: readonly Column[]): IndexShape[] {
  const namesOf = (columns: readonly Column[]): string[] => columns.map(({ databaseName }) => databaseName);
  const isOwn = ({ columns }: { columns: readonly Column[] }): boolean =>
    columns.some((column) => own.includes(column));
  return [
    ...uniques.filter(isOwn).map(({ name, columns, deferrable }) => ({
      name,
      columns: namesOf(columns),
      isUnique: true,
      isConstraint: true,
      deferrable,
    })),
    ...indices
      .filter((index) => isOwn(index) && index.synchronize)
      .map(
        ({ name, columns, isUnique, where, type, isFulltext }: Typed<EntityMetadata['indices'][number]>) => ({
          name,
          columns: namesOf(columns),
          isUnique,
          isConstraint: false,
          where,
          method: isFulltext ? 'FULLTEXT' : type,
        }),
      ),
  ];
}

/** TypeORM accepts any name for the unique constraint of a single column. */
function isSame(stored: IndexShape, declared: IndexShape): boolean {
  const isNameFree = declared.isConstraint && declared.columns.length === 1;
  return (
    servesAlike(stored, declared) &&
    stored.isConstraint === declared.isConstraint &&
    (isNameFree || stored.name === declared.name)
  );
}

function isLeftToTheUser(
  { indices }: EntityMetadata,
  name: string,
  declared: readonly IndexShape[],
): boolean {
  return (
    indices.some((index) => index.name === name && !index.synchronize) &&
    !declared.some((index) => keptNameOf(index.name) === name)
  );
}

/** The twin of a moved index that stays on the clear columns, if these are being rolled out and have one now. */
function keptFor(
  moved: IndexShape,
  metadata: EntityMetadata,
  fields: readonly ProtectedColumn[],
  present: TableShape,
): IndexShape | undefined {
  const sources = moved.columns.map((name) => fields.find(({ index }) => index?.name === name));
  const isRolledOut = personalColumnsOf(metadata).some(
    ({ column, rollout }) => rollout && sources.some((source) => source?.column === column),
  );
  if (!isRolledOut) return undefined;
  // Of the encrypted columns in a composite index, some may have been adopted earlier.
  const isTwin = (stored: IndexShape): boolean => {
    const columns = moved.columns.map((name, at) =>
      stored.columns.includes(name) ? name : (sources[at]?.name ?? name),
    );
    return !servesAlike(stored, moved) && servesAlike(stored, { ...moved, columns });
  };
  const name = keptNameOf(moved.name);
  const twins = present.indexes.filter(isTwin);
  const kept = twins.find((twin) => twin.name === name);
  return (
    kept ?? (twins.length > 0 ? { ...twins[0], name, isConstraint: false, deferrable: undefined } : undefined)
  );
}

function wantedChecks({ checks }: EntityMetadata, present: readonly CheckShape[]): CheckShape[] {
  return checks.flatMap(({ name, expression }) => {
    const stored = present.find((check) => check.name === name);
    return stored ?? (isCiphertextCheck({ name }) ? { name, expression } : []);
  });
}
