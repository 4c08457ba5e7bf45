import type { DataSource, FindManyOptions, QueryRunner } from 'typeorm';
import { processWide } from '../../support/process-wide';
import { unsupportedTypeOrm } from '../errors';
import type { EntityResults, Router } from './hooks';
import { type Builder, intercept, internalsOf, type SelectBuilder } from './internals';
import { isDraft, sending, statementOf } from './statements';

/** The prototypes of one copy of TypeORM. */
export type Prototypes = Record<
  'dataSource' | 'base' | 'select' | 'insert' | 'update' | 'delete' | 'softDelete',
  object
>;

/** The methods that are entered or called. `seam-trial.ts` checks that they play the parts that we think they do. */
const EXPECTED: Partial<Record<keyof Prototypes, string[]>> = {
  dataSource: ['buildMetadatas', 'destroy'],
  base: ['getQueryAndParameters', 'getParameters', 'createWhereExpression'],
  insert: ['execute', 'getQuery', 'getInsertedColumns'],
  update: ['execute', 'getQuery', 'createUpdateExpression'],
  select: [
    'buildEscapedEntityColumnSelects',
    'executeEntitiesAndRawResults',
    'loadRawResults',
    'obtainQueryRunner',
    'stream',
  ],
};

const installed = processWide('typeorm-copies', () => new WeakSet<object>());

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
export function install(prototypes: Prototypes, router: Router): void {
  if (installed.has(prototypes.base)) return;
  requireMethods(prototypes);
  installed.add(prototypes.base);
  const { dataSource, base, select, insert, update } = prototypes;

  intercept<DataSource, [], Promise<void>>(dataSource, 'buildMetadatas', async (self, original) => {
    await original.call(self);
    await router.opened(self);
  });
  intercept<DataSource, [], Promise<void>>(dataSource, 'destroy', async (self, original) => {
    await original.call(self);
    router.closed(self);
  });
  for (const writer of [insert, update]) {
    intercept<Builder, [], Promise<unknown>>(
      writer,
      'execute',
      async (self, original) =>
        router.hooksFor(self)?.write(self, (builder) => original.call(builder)) ?? original.call(self),
    );
    intercept<Builder, [], string>(writer, 'getQuery', (self, original) => {
      if (!isDraft(self)) router.hooksFor(self)?.renderWrite(self);
      return original.call(self);
    });
  }
  intercept<SelectBuilder, [QueryRunner], EntityResults>(
    select,
    'executeEntitiesAndRawResults',
    (self, original, [runner]) =>
      router.hooksFor(self)?.read(self, (builder) => original.call(builder, runner), runner) ??
      original.call(self, runner),
  );
  intercept<SelectBuilder, [FindManyOptions], SelectBuilder>(
    select,
    'setFindOptions',
    (self, original, [options]) =>
      original.call(self, router.hooksFor(self)?.findOptions(self, options) ?? options),
  );
  intercept<SelectBuilder, [], QueryRunner>(select, 'obtainQueryRunner', (self, original) => {
    const hooks = internalsOf(self).queryRunner ? undefined : router.hooksFor(self);
    return hooks ? hooks.ownRunner(self, () => original.call(self)) : original.call(self);
  });
  intercept<Builder, [], [string, unknown[]]>(base, 'getQueryAndParameters', (self, original) => {
    const hooks = router.hooksFor(self);
    return original.call(hooks ? sending(self, hooks.statement(self, statementOf(self))) : self);
  });
  const senders = [base, insert, update, prototypes.delete, prototypes.softDelete].map(
    (prototype) => [prototype, 'execute'] as const,
  );
  for (const [prototype, method] of [...senders, [select, 'loadRawResults'], [select, 'stream']] as const) {
    intercept<Builder, unknown[], Promise<unknown>>(prototype, method, (self, original, args) => {
      const hooks = router.hooksFor(self);
      if (!hooks) return original.apply(self, args);
      const proceed = (builder: Builder): Promise<unknown> => original.apply(builder, args);
      const send = (): Promise<unknown> =>
        hooks.search(self, args[0] as QueryRunner | undefined, proceed) ?? proceed(self);
      return hooks.prepare(self)?.then(send) ?? send();
    });
  }
  intercept<SelectBuilder, [], Promise<unknown>>(select, 'getManyAndCount', async (self, original) =>
    original.call(router.hooksFor(self)?.forPageAndCount(self) ?? self),
  );
}

function requireMethods(prototypes: Prototypes): void {
  for (const [owner, names] of Object.entries(EXPECTED)) {
    const missing = names.find(
      (name) => typeof Reflect.get(prototypes[owner as keyof Prototypes], name) !== 'function',
    );
    if (missing) throw unsupportedTypeOrm(`${owner}.${missing} is not as expected`);
  }
}
