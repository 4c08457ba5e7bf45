import type { DataSource, QueryRunner } from 'typeorm';
import { unsupportedTypeOrm } from '../errors';
import { approvedClone } from '../write/approved';
import { type ReadAdapter, readingThrough } from './entity-reader';
import { createsGinIndexes } from './gin-indexes';
import { type Hooks, type Router, setHooks } from './hooks';
import { prototypesOf } from './install';
import { type Row, type SelectBuilder, viewOf } from './internals';
import type { SqlStatement } from './statements';
import { tryWrites } from './write-trial';

const ENTITY = 'gdpr_trial';
const SCHEMA = {
  '@instanceof': Symbol.for('EntitySchema'),
  options: { name: ENTITY, columns: { id: { type: Number, primary: true }, text: { type: String } } },
};

const CLEAR = { text: 'gdpr-clear-text' };
const CONDITION = { text: `${CLEAR.text}-to-find` };

const QUERIES: Record<string, (builder: SelectBuilder) => Promise<unknown>> = {
  find: (builder) => builder.setFindOptions({ where: CONDITION }).getMany(),
  insert: (builder) => builder.insert().values(CLEAR).updateEntity(false).execute(),
  update: (builder) => builder.update().set(CLEAR).where(CONDITION).execute(),
  delete: (builder) => builder.delete().where(CONDITION).execute(),
};

/** What each query must have passed before its SQL is sent. The update must also carry the condition that was added. */
const MARKS: Record<string, string[]> = {
  find: ['ownRunner', 'extraSelections'],
  insert: ['renderWrite'],
  update: ['renderWrite', '2 = 2'],
  delete: [],
};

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
    createQueryRunner: (): QueryRunner => runner,
  });
  const passed = new Set<string>();
  let sent = '';
  const runner = {
    broadcaster: { broadcast: () => undefined },
    release: (): void => void passed.add('released'),
    query(sql: string, parameters: unknown[]): Promise<unknown> {
      sent = JSON.stringify([sql, parameters, [...passed]]);
      return Promise.resolve({ raw: [], records: [] });
    },
  } as unknown as QueryRunner;
  setHooks(trial, recordingHooks(passed, runner));
  if (!createsGinIndexes(dataSource)) throw unsupportedTypeOrm('createIndexSql does not behave as expected');
  const prototypes = prototypesOf(dataSource);
  const Builder = prototypes.select.constructor as new (
    dataSource: DataSource,
    runner?: QueryRunner,
  ) => SelectBuilder;
  await (Reflect.get(prototypes.dataSource, 'buildMetadatas') as () => Promise<void>).call(trial);

  for (const [name, run] of Object.entries(QUERIES)) {
    passed.clear();
    sent = '';
    // The find is given no runner, so that it has to ask for one, and release that one.
    const builder = new Builder(trial, name === 'find' ? undefined : runner);
    const result = await run(builder.select(ENTITY).from(ENTITY, ENTITY)).catch((error: unknown) => {
      throw unsupportedTypeOrm(`${name} failed in a trial (${String(error)})`);
    });
    const isAsExpected =
      [...MARKS[name], 'prepare', 'search', 'translated'].every((mark) => sent.includes(mark)) &&
      !sent.includes(CLEAR.text) &&
      (name !== 'find' || ((result as Row[]).at(0)?.text === 'decrypted' && passed.has('released')));
    if (!isAsExpected) throw unsupportedTypeOrm(`${name} does not behave as expected`);
  }
  await tryWrites(trial, ENTITY, runner);
}

function recordingHooks(passed: Set<string>, runner: QueryRunner): Hooks & Pick<Router, 'opened'> {
  const note = <T>(hook: string, result: T): T => (passed.add(hook), result);
  const row: Row = {};
  const adapter: ReadAdapter = {
    extraSelections(_alias, { columns }, _present, selectionOf) {
      for (const column of columns) row[selectionOf(column).aliasName] = column.isPrimary ? 1 : 'decrypted';
      return note('extraSelections', []);
    },
    rowsToHydrate: () => Promise.resolve([row]),
  };
  return {
    opened: () => undefined,
    prepare: () => note('prepare', undefined),
    search: (builder, _runner, proceed): Promise<unknown> => proceed(note('search', builder)),
    forPageAndCount: (builder): SelectBuilder => builder,
    renderWrite: () => note('renderWrite', undefined),
    statement: (_builder, { sql, parameters }): SqlStatement => ({
      sql: `${sql} -- translated`,
      // Only conditions are translated. The values of a write must have been replaced by now.
      parameters: Object.fromEntries(
        Object.entries(parameters).map(([name, value]) => [name, value === CONDITION.text ? 'token' : value]),
      ),
    }),
    findOptions: (_builder, options): typeof options => options,
    ownRunner: (): QueryRunner => note('ownRunner', runner),
    read: (builder, proceed) => proceed(readingThrough(builder, adapter)),
    write(builder, proceed): Promise<unknown> {
      const clone = approvedClone(builder, runner, { id: 1, text: 'encrypted' });
      clone.expressionMap.extraAppendedAndWhereCondition = '2 = 2';
      return proceed(clone);
    },
  };
}
