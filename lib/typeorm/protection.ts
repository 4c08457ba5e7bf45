import { createHash } from 'node:crypto';
import type { DataSource, EntityMetadata } from 'typeorm';
import { ConfigurationException, ErrorCode, type FieldEncrypter } from '../core';
import type { ValueRule } from '../core/schema/plan';
import { TEMP } from '../core/schema/schema';
import { IndexHasher } from './blind-index/index-hasher';
import { refused } from './errors';
import { referencesFrom } from './model/column-checks';
import { isJsonColumn } from './model/column-types';
import { describeEntity } from './model/describe-entity';
import { type ProtectedColumn, type ProtectedEntity, subjectColumnsOf } from './model/protected-entity';
import { teachBoxes } from './seam/boxed-values';
import type { Column } from './seam/internals';
import { ignoreEntityValue, mirrorClearProperty } from './seam/virtual-columns';

interface Model {
  readonly builtFrom: readonly EntityMetadata[];
  readonly entities: ReadonlyMap<EntityMetadata, ProtectedEntity>;
  readonly plainJsonColumns: ReadonlyMap<EntityMetadata, readonly Column[]>;
  readonly propertyNames: ReadonlySet<string>;
  readonly hasIndexes: boolean;
  readonly cascades: readonly [source: Column, subject: Column][];
}

/** One data source, its encrypter, and what is known about its entities. */
export class Protection {
  readonly hasher: IndexHasher;
  private known?: Model;

  constructor(
    readonly dataSource: DataSource,
    readonly encrypter: FieldEncrypter,
  ) {
    this.hasher = new IndexHasher(encrypter.codec.keys);
  }

  get hasIndexes(): boolean {
    return this.model.hasIndexes;
  }

  /** One for each table: the root of an inheritance tree stands for its children, and views are left out. */
  get tables(): ProtectedEntity[] {
    return [...this.model.entities.values()].filter(
      ({ metadata }) => !['entity-child', 'view'].includes(metadata.tableType),
    );
  }

  /** Throws for the first column that cannot be protected. */
  check(): void {
    void this.model;
  }

  entityOf(metadata: EntityMetadata | undefined): ProtectedEntity | undefined {
    return metadata && this.model.entities.get(metadata);
  }

  /** A quick test on a property's name, which spares the conditions of other entities any further work. */
  mayBeEncrypted(propertyName: string): boolean {
    return this.model.propertyNames.has(propertyName);
  }

  plainJsonColumnsOf(metadata: EntityMetadata): readonly Column[] {
    return this.model.plainJsonColumns.get(metadata) ?? [];
  }

  /** The database would change the subject of the rows that refer to these columns, but not their ciphertext. */
  refuseCascadeFrom(isChanged: (column: Column) => boolean): void {
    for (const [source, follower] of this.model.cascades) {
      if (!isChanged(source)) continue;
      throw refused(
        `${follower.entityMetadata.name}.${follower.propertyPath}`,
        'would follow this id and lose its key. Leave the id out, or insert a new row and move the rows that refer to it.',
      );
    }
  }

  private get model(): Model {
    const { entityMetadatas } = this.dataSource;
    if (this.known?.builtFrom !== entityMetadatas) this.known = this.build(entityMetadatas);
    return this.known;
  }

  private build(builtFrom: readonly EntityMetadata[]): Model {
    if (builtFrom.length > 0) TEMP.requireGroups(this.encrypter.codec.settings.groups);
    const entities = new Map<EntityMetadata, ProtectedEntity>();
    const plainJsonColumns = new Map<EntityMetadata, Column[]>();
    for (const metadata of builtFrom) {
      const entity = describeEntity(metadata, this.encrypter.codec.settings.groups);
      if (entity) entities.set(metadata, entity);
      plainJsonColumns.set(
        metadata,
        metadata.columns.filter(
          (column) =>
            (isJsonColumn(column) || column.transformer) &&
            !entity?.columns.some((target) => target.column === column),
        ),
      );
    }
    const columns = [...entities.values()].flatMap((entity) => entity.columns);
    const indexed = columns.find(({ index }) => index);
    if (indexed && this.encrypter.codec.keys.isAxonLayout) {
      throw new ConfigurationException(
        ErrorCode.NotInAxonMode,
        `${indexed.label} has a @BlindIndex, whose secret layout: 'axon' has no place for. Use the default layout.`,
      );
    }
    if (columns.length > 0) teachBoxes(this.dataSource);
    for (const target of columns) this.adapt(target);
    return {
      builtFrom,
      entities,
      plainJsonColumns,
      propertyNames: new Set(columns.map(({ column }) => column.propertyName)),
      hasIndexes: indexed !== undefined,
      cascades: subjectColumnsOf(columns).flatMap(cascadesTo),
    };
  }

  private adapt({ column, plan, index, isSerialized }: ProtectedColumn): void {
    if (index) ignoreEntityValue(index.column);
    if (!isSerialized) return;
    mirrorClearProperty(column, plan.property, (clear) => {
      const { type, revision, data } = this.encrypter.codec.settings.serializer.serialize(
        plan.values as ValueRule,
        clear,
      );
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
