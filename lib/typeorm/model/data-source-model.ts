import { createHash } from 'node:crypto';
import type { DataSource, EntityMetadata } from 'typeorm';
import type { RecordCodec } from '../../core/spi';
import { refused } from '../errors';
import { Translator } from '../query/translator';
import { hideInEntities } from '../read/hidden-index';
import { RestrictedLookUps } from '../restriction/restricted-look-ups';
import { Rollouts } from '../rollout/rollouts';
import type { Column } from '../seam/internals';
import { watchReplacements } from '../seam/replaced-columns';
import { ignoreEntityValue, mirrorClearProperty } from '../seam/virtual-columns';
import { Search } from '../search/search';
import type { SubjectRows } from '../subject-rows';
import { TableStore } from '../table-store';
import { referencesFrom } from './column-checks';
import { isJsonColumn } from './column-types';
import { describeEntity } from './describe-entity';
import { hasPersonalData } from './personal-columns';
import {
  type PersonalColumns,
  type ProtectedColumn,
  type ProtectedEntity,
  subjectColumnsOf,
} from './protected-entity';
import { subjectTablesOf } from './subject-tables';

/** All that is known about the entities of one data source. Making it throws if a column cannot be protected. */
export class DataSourceModel implements PersonalColumns {
  readonly builtFrom: readonly EntityMetadata[];
  /** The root of an inheritance tree stands for its children, and views are left out. */
  readonly tables: readonly TableStore[];
  /** Every entity that has a subject, with or without encrypted columns. */
  readonly subjectTables: readonly SubjectRows[];
  readonly hasIndexes: boolean;
  readonly hasSerialized: boolean;
  readonly refusal = refused;
  readonly translator: Translator;
  readonly rollouts: Rollouts;
  readonly restrictedLookUps: RestrictedLookUps;
  /** Set if any column is searchable. */
  readonly search?: Search;
  private readonly entities = new WeakMap<EntityMetadata, ProtectedEntity | undefined>();
  private readonly cascades: readonly [source: Column, subject: Column][];

  constructor(
    dataSource: DataSource,
    private readonly codec: RecordCodec,
  ) {
    this.builtFrom = dataSource.entityMetadatas;
    if (this.builtFrom.length > 0) codec.schema.requireGroups(codec.groups);
    for (const metadata of this.builtFrom) this.entities.set(metadata, describeEntity(metadata, codec));
    const entities = this.builtFrom.flatMap((metadata) => this.entities.get(metadata) ?? []);
    const columns = entities.flatMap((entity) => entity.columns);
    for (const field of columns) this.adapt(field);
    this.tables = entities
      .filter(({ metadata }) => !['entity-child', 'view'].includes(metadata.tableType))
      .map((entity) => new TableStore(dataSource, entity.metadata, entity.columns));
    this.subjectTables = subjectTablesOf(dataSource, codec, (metadata) => this.columnsOf(metadata));
    this.hasSerialized = columns.some(({ isSerialized }) => isSerialized);
    this.hasIndexes = columns.some(({ indexes }) => indexes.length > 0);
    this.translator = new Translator(dataSource, this, codec.tokens);
    this.rollouts = new Rollouts(codec, this.translator, columns);
    this.restrictedLookUps = new RestrictedLookUps(codec, this.translator, columns);
    const searchable = columns.filter(({ search }) => search);
    if (searchable.length > 0) this.search = new Search(codec, this.translator, searchable);
    this.cascades = subjectColumnsOf(columns).flatMap(cascadesTo);
  }

  entityOf(metadata: EntityMetadata | undefined): ProtectedEntity | undefined {
    if (!metadata) return undefined;
    if (!this.entities.has(metadata)) this.entities.set(metadata, this.entityOfCopy(metadata));
    return this.entities.get(metadata);
  }

  columnsOf(metadata: EntityMetadata | undefined): readonly ProtectedColumn[] {
    return this.entityOf(metadata)?.columns ?? [];
  }

  /** The columns that are not protected, but could be given an object. */
  plainObjectColumnsOf(metadata: EntityMetadata): readonly Column[] {
    const isPlain = (column: Column): boolean =>
      !this.columnsOf(metadata).some((field) => field.column === column);
    return this.codec.schema.remember(metadata, () =>
      metadata.columns.filter((column) => (isJsonColumn(column) || column.transformer) && isPlain(column)),
    );
  }

  /** The database would change the subject of the rows that refer to these columns, but not their ciphertext. */
  refuseCascadeFrom(isChanged: (column: Column) => boolean): void {
    for (const [source, follower] of this.cascades) {
      if (!isChanged(source)) continue;
      throw refused(
        `${follower.entityMetadata.name}.${follower.propertyPath}`,
        'would follow this id and lose its key. Leave the id out, or insert a new row and move the rows that refer to it.',
      );
    }
  }

  /** A wrapper around the data source, such as one for row-level security, may have copies of the metadata. */
  private entityOfCopy(copy: EntityMetadata): ProtectedEntity | undefined {
    const original = this.builtFrom.find(
      ({ target, tablePath }) => target === copy.target && tablePath === copy.tablePath,
    );
    if (original || !hasPersonalData(copy)) return original && this.entities.get(original);
    throw refused(
      copy.name,
      'has another table in this wrapper than in the data source inside it, so erasure would miss it. Make a DataSource of its own.',
    );
  }

  private adapt(field: ProtectedColumn): void {
    for (const index of field.indexes) {
      this.codec.requireIndexSecret(field);
      ignoreEntityValue(index.column);
      hideInEntities(index.column);
    }
    if (field.isSerialized) this.mirror(field);
    watchReplacements(field);
  }

  private mirror(field: ProtectedColumn): void {
    mirrorClearProperty(field.column, field.plan.property, (clear) => {
      const { type, revision, data } = this.codec.serialize(field, clear);
      return createHash('sha256')
        .update(JSON.stringify([type, revision]))
        .update(data)
        .digest();
    });
  }
}

function cascadesTo(subject: Column): [Column, Column][] {
  return referencesFrom(subject).flatMap(({ target, onUpdate }): [Column, Column][] =>
    target && /CASCADE|SET NULL|DEFAULT/.test(onUpdate ?? '') ? [[target, subject]] : [],
  );
}
