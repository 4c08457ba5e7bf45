import type { DataSource } from 'typeorm';
import { notProtected } from './errors';
import { hasPersonalData, personalColumnsOf, untilRedecorated } from './model/personal-columns';
import type { PersonalColumns } from './model/protected-entity';
import { catalogOf } from './query/catalog';
import { Translator } from './query/translator';
import { type ReadAdapter, readingThrough } from './seam/entity-reader';
import type { Hooks } from './seam/hooks';
import { type Builder, type Column, dataSourceOf, mainMetadataOf } from './seam/internals';
import { isReadBeforeWrite } from './seam/persistence-reads';
import { refuseWriteByTableName } from './write/bare-table';

const columns: PersonalColumns = {
  columnsOf: (metadata) => (metadata ? personalColumnsOf(metadata) : []),
  refusal: (label) => notProtected(`The data source of ${label}`),
};

/** It knows of no index, so it refuses all that a protected data source would translate. */
function translatorOf(dataSource: DataSource): Translator {
  const noToken = (): never => {
    throw notProtected('This data source');
  };
  return untilRedecorated(
    catalogOf(dataSource),
    () => new Translator(dataSource, columns, { toFind: noToken, isRotating: false }),
  );
}

function refuseWrite(builder: Builder): void {
  refuseWriteByTableName(builder, columns);
  const metadata = mainMetadataOf(builder);
  if (metadata && hasPersonalData(metadata)) throw columns.refusal(metadata.name, '');
}

const refusingReads: ReadAdapter = {
  extraSelections(_alias, metadata, present, selectionOf) {
    const isSelected = ({ column }: { column: Column }): boolean =>
      present.some(({ aliasName }) => aliasName === selectionOf(column).aliasName);
    const selected = columns.columnsOf(metadata).find(isSelected);
    if (selected) throw columns.refusal(selected.label, '');
    return [];
  },
  rowsToHydrate: (raw) => Promise.resolve(raw),
};

/** The hooks of a data source that nobody protects. What needs no key, such as a count or a delete by id, still works. */
export const refusals: Hooks = {
  prepare: () => undefined,
  search: () => undefined,
  forPageAndCount: (builder) => builder,
  write(builder, proceed) {
    refuseWrite(builder);
    return proceed(builder);
  },
  renderWrite: refuseWrite,
  statement: (builder, statement) => translatorOf(dataSourceOf(builder)).translate(builder, statement),
  findOptions: (_builder, options) => options,
  ownRunner: (_builder, obtain) => obtain(),
  // remove() loads its row first. So does save(), which is refused when it comes to write.
  read: (builder, proceed) =>
    proceed(isReadBeforeWrite(builder) ? builder : readingThrough(builder, refusingReads)),
};
