import type { DataSource, QueryRunner } from 'typeorm';
import { unsupportedTypeOrm } from '../errors';
import { approvedClone } from '../write/approved';
import { type ReadAdapter, readingThrough } from './entity-reader';
import { type Hooks, type Router, setHooks } from './hooks';
import { prototypesOf } from './install';
import { type Row, type SelectBuilder, viewOf } from './internals';

const ENTITY = 'gdpr_trial';
const SCHEMA = {
  '@instanceof': Symbol.for('EntitySchema'),
  options: { name: ENTITY, columns: { id: { type: Number, primary: true }, text: { type: String } } },
};

/** Each kind of query, and the hooks that it must have passed before its SQL is sent. */
const QUERIES: [name: string, run: (builder: SelectBuilder) => Promise<unknown>, hooks: string[]][] = [
  [
    'find',
    (builder) => builder.setFindOptions({ where: { text: 'clear' } }).getMany(),
    ['predicate', 'renderConditions', 'extraSelections'],
  ],
  [
    'insert',
    (builder) => builder.insert().values({ id: 1, text: 'clear' }).updateEntity(false).execute(),
    ['renderWrite'],
  ],
  [
    'update',
    (builder) => builder.update().set({ text: 'clear' }).where({ text: 'clear' }).execute(),
    ['renderWrite', 'predicate', 'renderConditions'],
  ],
  [
    'delete',
    (builder) => builder.delete().where({ text: 'clear' }).execute(),
    ['predicate', 'renderConditions'],
  ],
];

/**
 * Checks TypeORM by what it does, since bundlers and tracers change its source text. A made-up entity goes through the
 * public API, over a runner that sends nothing. No clear value may reach that runner, and no stored one the entity.
 */
export async function trySeam(dataSource: DataSource): Promise<void> {
  const options = {
    ...dataSource.options,
    entities: [SCHEMA],
    subscribers: [],
    migrations: [],
    cache: false,
  };
  const trial = viewOf(dataSource, {
    options,
    entityMetadatas: [],
    entityMetadatasMap: new Map(),
    subscribers: [],
    migrations: [],
    queryResultCache: undefined,
  });
  const passed = new Set<string>();
  let sent = '';
  const runner = {
    broadcaster: { broadcast: () => undefined },
    query(sql: string, parameters: unknown[]): Promise<unknown> {
      sent = JSON.stringify([sql, parameters, [...passed]]);
      return Promise.resolve({ raw: [], records: [] });
    },
  } as unknown as QueryRunner;
  setHooks(trial, recordingHooks(passed, runner));
  const prototypes = prototypesOf(dataSource);
  const Builder = prototypes.select.constructor as new (
    dataSource: DataSource,
    runner: QueryRunner,
  ) => SelectBuilder;
  await (Reflect.get(prototypes.dataSource, 'buildMetadatas') as () => Promise<void>).call(trial);

  for (const [name, run, hooks] of QUERIES) {
    passed.clear();
    sent = '';
    const result = await run(new Builder(trial, runner).select(ENTITY).from(ENTITY, ENTITY)).catch(
      (error: unknown) => {
        throw unsupportedTypeOrm(`${name} failed in a trial (${String(error)})`);
      },
    );
    const isAsExpected =
      [...hooks, 'prepare', 'parameters'].every((hook) => sent.includes(`"${hook}"`)) &&
      !sent.includes('"clear"') &&
      (name !== 'update' || sent.includes('2 = 2')) &&
      (name !== 'find' || (result as Row[]).at(0)?.text === 'decrypted');
    if (!isAsExpected) throw unsupportedTypeOrm(`${name} does not behave as expected`);
  }
}

function recordingHooks(passed: Set<string>, runner: QueryRunner): Hooks & Pick<Router, 'opened'> {
  const noting =
    <T>(hook: string, result: T): (() => T) =>
    () => (passed.add(hook), result);
  const row: Row = {};
  const adapter: ReadAdapter = {
    extraSelections(_alias, { columns }, _present, selectionOf) {
      for (const column of columns) row[selectionOf(column).aliasName] = column.isPrimary ? 1 : 'decrypted';
      return noting('extraSelections', [])();
    },
    rowsToHydrate: () => Promise.resolve([row]),
  };
  return {
    opened: () => undefined,
    prepare: noting('prepare', undefined),
    renderWrite: noting('renderWrite', undefined),
    renderConditions: noting('renderConditions', undefined),
    predicate: noting('predicate', '1 = 1'),
    parameters: (parameters) => noting('parameters', parameters)(),
    read: (builder, proceed) => proceed(readingThrough(builder, adapter)),
    write(builder, proceed) {
      const clone = approvedClone(builder, runner, { id: 1, text: 'encrypted' });
      clone.expressionMap.extraAppendedAndWhereCondition = '2 = 2';
      return proceed(clone);
    },
  };
}
