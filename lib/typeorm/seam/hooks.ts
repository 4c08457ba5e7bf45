import type { DataSource, EntityMetadata, FindManyOptions, QueryRunner } from 'typeorm';
import { defineData } from '../../support/values';
import type { Builder, Internals, SelectBuilder } from './internals';
import type { SqlStatement } from './statements';

export type EntityResults = ReturnType<Internals['executeEntitiesAndRawResults']>;

/** Gives the promises of the subscribers that have not finished yet. */
export type CallSubscribers = () => readonly Promise<unknown>[];

/** The end is announced before and after a commit or a rollback. */
export type TransactionStep = 'start' | 'end';

/** What the integration does at each point where it enters TypeORM. `proceed` is TypeORM's own behaviour. */
export interface Hooks {
  /** Before any statement of a builder is made. It returns a promise only if something must be loaded. */
  prepare(builder: Builder): Promise<void> | undefined;
  /** Comes next, and may run statements of its own. `undefined` leaves the builder as it is. */
  search(
    builder: Builder,
    runner: QueryRunner | undefined,
    proceed: (builder: Builder) => Promise<unknown>,
  ): Promise<unknown> | undefined;
  /** Gives the builder on which to run a call that makes several statements with the same conditions. */
  forPageAndCount(builder: SelectBuilder): SelectBuilder;
  write(builder: Builder, proceed: (builder: Builder) => Promise<unknown>): Promise<unknown>;
  /** When an insert or an update is turned into SQL, which also happens without `execute`. */
  renderWrite(builder: Builder): void;
  /** When subscribers are told of a write, with the entity as it is given and as it was loaded. */
  announce?(
    metadata: EntityMetadata,
    entities: readonly unknown[],
    proceed: CallSubscribers,
    runner?: QueryRunner,
  ): void;
  /** At each step of a transaction, if any subscriber listens for the end of one. */
  announceTransaction?(step: TransactionStep, runner: QueryRunner, proceed: CallSubscribers): void;
  /** Gives what to send in place of a whole statement, just before its parameters are numbered. */
  statement(builder: Builder, statement: SqlStatement): SqlStatement;
  findOptions(builder: SelectBuilder, options: FindManyOptions): FindManyOptions;
  /** Gives the runner for a read that has none of the application's. TypeORM releases it at the end. */
  ownRunner(builder: SelectBuilder, obtain: () => QueryRunner): QueryRunner;
  read(
    builder: SelectBuilder,
    proceed: (builder: SelectBuilder) => EntityResults,
    runner: QueryRunner,
  ): EntityResults;
}

/** TypeORM is entered once for the whole process, and each query is then routed to the hooks of its own data source. */
export interface Router {
  /** `undefined` leaves the query to TypeORM. */
  hooksFor(builder: Builder): Hooks | undefined;
  opened(dataSource: DataSource): Promise<void> | undefined;
  closed(dataSource: DataSource): void;
}

// A property, so that it shows through proxies, wrappers and other copies of this package, and is freed with its owner.
const HOOKS = Symbol.for('nestjs-gdpr.hooks');

export function hooksOn(dataSource: DataSource | undefined): Hooks | undefined {
  return (dataSource as { [HOOKS]?: Hooks } | undefined)?.[HOOKS];
}

export function setHooks(dataSource: DataSource, hooks: Hooks): void {
  defineData(dataSource, HOOKS, hooks);
}
