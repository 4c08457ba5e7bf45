import type { DataSource, QueryRunner } from 'typeorm';
import { ConfigurationException, ErrorCode } from '../../core';
import { type Builder, intercept, type Internals, type SelectBuilder } from './internals';

type EntityResults = ReturnType<Internals['executeEntitiesAndRawResults']>;

/** What the integration does at each point where it enters TypeORM. `proceed` is TypeORM's own behaviour. */
export interface Hooks {
  metadataBuilt(dataSource: DataSource): void;
  /** Before any statement of a builder is made. It returns a promise only if something must be loaded. */
  prepare(builder: Builder): Promise<void> | undefined;
  write(builder: Builder, proceed: (builder: Builder) => Promise<unknown>): Promise<unknown>;
  /** When an insert or an update is turned into SQL, which also happens without `execute`. */
  renderWrite(builder: Builder): void;
  renderConditions(builder: Builder): void;
  /** Gives SQL for a condition on an encrypted column, or `undefined` for any other. */
  predicate(builder: Builder, aliasPath: string, value: unknown): string | undefined;
  parameters(builder: Builder, parameters: unknown[]): unknown[];
  read(builder: SelectBuilder, proceed: (builder: SelectBuilder) => EntityResults): EntityResults;
}

/** The prototypes of one copy of TypeORM. */
export type Prototypes = Record<
  'dataSource' | 'base' | 'select' | 'insert' | 'update' | 'delete' | 'softDelete',
  object
>;

/** Each method that is relied on, and words that its source must have for it to play the part we think it does. */
const EXPECTED: [keyof Prototypes, method: string, ...mentions: string[]][] = [
  ['dataSource', 'buildMetadatas', 'entityMetadatas'],
  ['base', 'getQueryAndParameters', 'getQuery'],
  ['base', 'getWherePredicateCondition'],
  ['base', 'getWhereCondition', 'getWherePredicateCondition'],
  ['base', 'createWhereExpression', 'extraAppendedAndWhereCondition'],
  ['base', 'createParameter'],
  ['insert', 'execute', 'getValueSets', 'getQueryAndParameters', 'callListeners'],
  ['insert', 'getValueSets', 'valuesSet'],
  ['insert', 'getInsertedColumns'],
  ['update', 'execute', 'getQueryAndParameters', 'callListeners'],
  ['update', 'getQuery', 'createUpdateExpression'],
  ['update', 'createUpdateExpression', 'preparePersistentValue', 'createWhereExpression'],
  ['select', 'getQuery', 'createWhereExpression'],
  ['select', 'buildWhere', 'getWherePredicateCondition'],
  ['select', 'createSelectExpression', 'buildEscapedEntityColumnSelects'],
  ['select', 'getRawAndEntities', 'executeEntitiesAndRawResults'],
  ['select', 'executeEntitiesAndRawResults', 'loadRawResults'],
];

const installed = new WeakSet<object>();

/** Found through the data source, so that it is the application's copy of TypeORM, whichever that is. */
export function prototypesOf(dataSource: DataSource): Prototypes {
  const prototypeOf = (value: object): object => Object.getPrototypeOf(value) as object;
  const builder = (): Builder => dataSource.createQueryBuilder();
  let root = prototypeOf(dataSource);
  while (prototypeOf(root) && 'buildMetadatas' in prototypeOf(root)) root = prototypeOf(root);
  return {
    dataSource: root,
    base: prototypeOf(prototypeOf(builder())),
    select: prototypeOf(builder()),
    insert: prototypeOf(builder().insert()),
    update: prototypeOf(builder().update()),
    delete: prototypeOf(builder().delete()),
    softDelete: prototypeOf(builder().softDelete()),
  };
}

/** Enters one copy of TypeORM, once. It throws, and changes nothing, if that copy is not built as expected. */
export function install(prototypes: Prototypes, hooks: Hooks): void {
  if (installed.has(prototypes.base)) return;
  checkSeam(prototypes);
  installed.add(prototypes.base);
  const { dataSource, base, select, insert, update } = prototypes;

  intercept<DataSource, [], Promise<void>>(dataSource, 'buildMetadatas', async (self, original) => {
    await original.call(self);
    hooks.metadataBuilt(self);
  });
  for (const writer of [insert, update]) {
    intercept<Builder, [], Promise<unknown>>(writer, 'execute', async (self, original) =>
      hooks.write(self, (builder) => original.call(builder)),
    );
    intercept<Builder, [], string>(writer, 'getQuery', (self, original) => {
      hooks.renderWrite(self);
      return original.call(self);
    });
  }
  intercept<SelectBuilder, [QueryRunner], EntityResults>(
    select,
    'executeEntitiesAndRawResults',
    (self, original, [runner]) => hooks.read(self, (builder) => original.call(builder, runner)),
  );
  intercept<Builder, [], string>(base, 'createWhereExpression', (self, original) => {
    hooks.renderConditions(self);
    return original.call(self);
  });
  intercept<Builder, [string, unknown], unknown>(
    base,
    'getWherePredicateCondition',
    (self, original, args) => hooks.predicate(self, ...args) ?? original.apply(self, args),
  );
  intercept<Builder, [], [string, unknown[]]>(base, 'getQueryAndParameters', (self, original) => {
    const [sql, parameters] = original.call(self);
    return [sql, hooks.parameters(self, parameters)];
  });
  const senders = [base, insert, update, prototypes.delete, prototypes.softDelete].map(
    (prototype) => [prototype, 'execute'] as const,
  );
  for (const [prototype, method] of [...senders, [select, 'loadRawResults'], [select, 'stream']] as const) {
    intercept<Builder, unknown[], Promise<unknown>>(
      prototype,
      method,
      (self, original, args) =>
        hooks.prepare(self)?.then(() => original.apply(self, args)) ?? original.apply(self, args),
    );
  }
}

function checkSeam(prototypes: Prototypes): void {
  for (const [owner, name, ...mentions] of EXPECTED) {
    const method: unknown = Reflect.get(prototypes[owner], name);
    if (typeof method === 'function' && mentions.every((word) => String(method).includes(word))) continue;
    throw new ConfigurationException(
      ErrorCode.UnsupportedFramework,
      `TypeORM's ${owner}.${name} is not as expected, so entities cannot be protected. Use TypeORM 0.3.20 or ` +
        `later, or 1, and import nestjs-gdpr before anything else that patches its query builders.`,
    );
  }
}
