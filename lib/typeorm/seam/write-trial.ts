import type { DataSource, QueryRunner } from 'typeorm';
import { unsupportedTypeOrm } from '../errors';
import { announce } from './entity-events';
import { type Hooks, hooksOn, setHooks } from './hooks';
import { type UpdateBuilder, viewOf } from './internals';
import { requiredValuesOf } from './matched-rows';
import { isReadBeforeWrite } from './persistence-reads';

/** The part of the trial that is about `save`, subscribers and conditions. The entity has an `id` and a `text`. */
export async function tryWrites(trial: DataSource, entity: string, silent: QueryRunner): Promise<void> {
  const seen = new Set<string>();
  const hooks = hooksOn(trial) as Hooks;
  let announced: unknown;
  const overrides: Partial<Hooks> = {
    read: (builder, ...rest) => (
      isReadBeforeWrite(builder) && seen.add('load'),
      hooks.read(builder, ...rest)
    ),
    announce(_metadata, [given], proceed) {
      announced = given;
      void proceed();
      announced = undefined;
    },
  };
  setHooks(trial, { ...hooks, ...overrides });
  const hear =
    (hook: string) =>
    (event: { entity?: unknown }): void =>
      void (event.entity === announced && seen.add(hook));
  trial.subscribers.push({ beforeUpdate: hear('save'), afterInsert: hear('builder') });

  const real = trial.driver.createQueryRunner('master');
  const runner = viewOf(silent, { connection: trial, dataSource: trial, broadcaster: undefined });
  const Broadcaster = real.broadcaster.constructor as new (runner: QueryRunner) => object;
  Object.assign(runner, { broadcaster: new Broadcaster(runner) });
  const manager = trial.createEntityManager(runner);
  await manager
    .save(entity, { id: 1, text: 'changed' }, { transaction: false, reload: false })
    .catch((error: unknown) => {
      throw unsupportedTypeOrm(`save failed in a trial (${String(error)})`);
    });
  await announce(runner, 'AfterInsert', trial.getMetadata(entity), [{}]);

  const update = (): UpdateBuilder => manager.createQueryBuilder().update(entity).whereInIds(1);
  const required = (builder: UpdateBuilder): string => [...requiredValuesOf(builder).values()].join();
  if (required(update()) === '1' && required(update().orWhere({ id: 2 })) === '') seen.add('conditions');
  const missing = ['load', 'save', 'builder', 'conditions'].find((mark) => !seen.has(mark));
  if (missing) throw unsupportedTypeOrm(`writes do not behave as expected (${missing})`);
}
