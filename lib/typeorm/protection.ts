import type { DataSource, EntityMetadata, FindManyOptions, QueryRunner } from 'typeorm';
import type { FieldEncrypter } from '../core';
import { RecordCodec, RecordSet } from '../core/spi';
import { isObject } from '../support/values';
import { DataSourceModel } from './model/data-source-model';
import { hasPersonalData } from './model/personal-columns';
import { checkSchemaSql } from './model/schema-sql';
import { mayReachPersonalData } from './query/catalog';
import { BorrowedRunner } from './read/borrowed-runner';
import { EntityRead } from './read/entity-read';
import { selectStorageFields, withStorageNames } from './read/serialized-names';
import { withSearchSql } from './search/edited-statement';
import { letBoxedValuesThrough } from './seam/boxed-values';
import { enterBroadcaster } from './seam/entity-events';
import { readingThrough } from './seam/entity-reader';
import type { CallSubscribers, EntityResults, Hooks, TransactionStep } from './seam/hooks';
import {
  type Builder,
  dataSourceOf,
  mainMetadataOf,
  type Row,
  type SelectBuilder,
  someAlias,
} from './seam/internals';
import { isReadBeforeWrite } from './seam/persistence-reads';
import { trySeam } from './seam/seam-trial';
import type { SqlStatement } from './seam/statements';
import { isSqlite } from './sql';
import type { TableStore } from './table-store';
import { refuseWriteByTableName } from './write/bare-table';
import type { GivenEntity } from './write/given-entities';
import { duringTransactionStep, noteLoaded, whileAnnouncing } from './write/subscriber-context';
import { checkRendering, checkSoftDeletion, writeProtected } from './write/write';

/**
 * What protects one data source, and the entry to this folder. `seam` enters TypeORM and calls these hooks. `model`
 * matches decorators to columns, `write` and `read` pass values to the `RecordCodec`, `query` reads each statement
 * and translates or refuses what it does with personal columns, `search` first answers what it asks of searchable
 * ones, and `TableStore` serves whatever works on whole tables.
 */
export class Protection implements Hooks {
  readonly codec: RecordCodec;
  private detach?: () => void;
  private readonly buildModel = (): DataSourceModel => new DataSourceModel(this.dataSource, this.codec);
  /** The trial of TypeORM's behaviour while it runs, and its error if it has failed. */
  private trial?: Promise<void>;
  private trialFailure?: Error;

  constructor(
    readonly dataSource: DataSource,
    readonly encrypter: FieldEncrypter,
  ) {
    this.codec = new RecordCodec(encrypter);
  }

  /** It is built again when the data source is initialized again, or when another decorator has run. */
  get model(): DataSourceModel {
    if (this.trialFailure) throw this.trialFailure;
    return this.codec.schema.remember(this.dataSource.entityMetadatas, this.buildModel);
  }

  /** The engine holds a data source only while that is open, so that a closed one can be freed. */
  opened(): Promise<void> {
    const { dataSource, model } = this;
    checkSchemaSql(dataSource, model);
    const tables = (): readonly TableStore[] => (dataSource.isInitialized ? this.model.tables : []);
    const records = new RecordSet(this.codec, tables, () =>
      dataSource.isInitialized ? this.model.subjectTables : [],
    );
    if (dataSource.isInitialized) this.detach ??= records.attach();
    if (model.builtFrom.some(hasPersonalData)) {
      enterBroadcaster(dataSource);
      this.trial = trySeam(dataSource)
        .catch((error: Error) => void (this.trialFailure = error))
        .finally(() => (this.trial = undefined));
    }
    const followsErasures =
      model.hasIndexes ||
      model.tables.some(({ fields }) => fields.some(({ rollout }) => rollout)) ||
      model.subjectTables.some(({ erasureRules }) => erasureRules.length > 0);
    return this.ready().then(() => (followsErasures ? records.untilCaughtUp() : undefined));
  }

  /** Rejects if TypeORM does not behave as this library needs it to. */
  async ready(): Promise<void> {
    await this.trial;
    void this.model;
  }

  closed(): void {
    this.detach?.();
    this.detach = undefined;
  }

  prepare(builder: Builder): Promise<void> | undefined {
    if (this.trial) return this.ready().then(() => this.prepare(builder));
    if (!this.model.hasIndexes || this.codec.tokens.areReady) return undefined;
    const needsSecret =
      mayReachPersonalData(builder) &&
      (Boolean(builder.expressionMap.onUpdate) || this.model.translator.needsTokens(builder));
    return needsSecret ? this.codec.tokens.load() : undefined;
  }

  search(
    builder: Builder,
    runner: QueryRunner | undefined,
    proceed: (builder: Builder) => Promise<unknown>,
  ): Promise<unknown> | undefined {
    const { rollouts, restrictedLookUps, search } = this.model;
    const informed =
      rollouts.informed(builder, runner)?.then((own) => restrictedLookUps.informed(own, runner) ?? own) ??
      restrictedLookUps.informed(builder, runner);
    if (!informed) return search?.run(builder, runner, proceed);
    return informed.then((own) => search?.run(own, runner, proceed) ?? proceed(own));
  }

  forPageAndCount(builder: SelectBuilder): SelectBuilder {
    return this.model.search?.sharingFindings(builder) ?? builder;
  }

  write(builder: Builder, proceed: (builder: Builder) => Promise<unknown>): Promise<unknown> {
    const entity = this.model.entityOf(mainMetadataOf(builder));
    if (!entity) return proceed(builder);
    letBoxedValuesThrough(dataSourceOf(builder));
    return writeProtected(this, entity, builder, proceed);
  }

  renderWrite(builder: Builder): void {
    refuseWriteByTableName(builder, this.model);
    checkRendering(this, builder);
  }

  announce(
    metadata: EntityMetadata,
    entities: readonly unknown[],
    proceed: CallSubscribers,
    runner?: QueryRunner,
  ): void {
    whileAnnouncing(this.given(metadata, entities), runner, proceed);
  }

  announceTransaction(step: TransactionStep, runner: QueryRunner, proceed: CallSubscribers): void {
    duringTransactionStep(step, runner, proceed);
  }

  statement(builder: Builder, statement: SqlStatement): SqlStatement {
    checkSoftDeletion(this, builder);
    return withSearchSql(this.model.translator.translate(builder, statement));
  }

  findOptions(builder: SelectBuilder, options: FindManyOptions): FindManyOptions {
    const metadata = mainMetadataOf(builder);
    return metadata && this.model.hasSerialized ? withStorageNames(this.model, metadata, options) : options;
  }

  ownRunner(builder: SelectBuilder, obtain: () => QueryRunner): QueryRunner {
    // Relations that are loaded by queries of their own use this runner too. SQLite has no pool to give it back to.
    const isShared = builder.expressionMap.relationLoadStrategy === 'query';
    const mayNeedKeys = someAlias(builder, hasPersonalData) || (isShared && this.model.tables.length > 0);
    return mayNeedKeys && !isSqlite(this.dataSource)
      ? new BorrowedRunner(obtain, isShared).standIn
      : obtain();
  }

  read(
    builder: SelectBuilder,
    proceed: (builder: SelectBuilder) => EntityResults,
    runner: QueryRunner,
  ): EntityResults {
    if (!someAlias(builder, hasPersonalData)) return proceed(builder);
    letBoxedValuesThrough(dataSourceOf(builder));
    const { model } = this;
    if (model.hasSerialized) selectStorageFields(model, builder);
    const read = new EntityRead(
      this,
      builder.expressionMap.joinAttributes.length > 0,
      BorrowedRunner.behind(runner),
      isReadBeforeWrite(builder),
    );
    return proceed(readingThrough(builder, read)).then(({ raw, entities }) => {
      noteLoaded(() => this.given(mainMetadataOf(builder), entities));
      return { raw: read.raw ?? raw, entities };
    });
  }

  private given(metadata: EntityMetadata | undefined, entities: readonly unknown[]): GivenEntity[] {
    if (!metadata) return [];
    return entities.filter(isObject).map((object) => ({ source: this, metadata, object: object as Row }));
  }
}
