import type * as TypeOrm from 'typeorm';
import { undefinedIfMissing } from '../../support/missing-module';

/** The options with which a data source neither changes a schema nor prints a query. */
const PASSIVE_OPTIONS = {
  synchronize: false,
  dropSchema: false,
  migrationsRun: false,
  installExtensions: false,
  // `false` would leave the logger as it was.
  logging: [],
};

const rewriting = new WeakSet<object>();

/** Whether the application would have let TypeORM change this data source's schema at start-up. */
export function synchronizesItself(dataSource: TypeOrm.DataSource): boolean {
  return rewriting.has(dataSource);
}

export function makePassive(dataSource: TypeOrm.DataSource): TypeOrm.DataSource {
  const { synchronize, dropSchema } = dataSource.options;
  if (synchronize || dropSchema) rewriting.add(dataSource);
  return dataSource.setOptions(PASSIVE_OPTIONS);
}

/** The user's code may open data sources as it loads. In this process, none of those changes a schema. */
export function keepTypeOrmPassive(): void {
  let prototype: TypeOrm.DataSource;
  try {
    ({ prototype } = (require('typeorm') as typeof TypeOrm).DataSource);
  } catch (error) {
    return undefinedIfMissing('typeorm', error);
  }
  const initialize = Reflect.get(prototype, 'initialize');
  prototype.initialize = function (this: TypeOrm.DataSource): Promise<TypeOrm.DataSource> {
    return initialize.call(makePassive(this));
  };
  prototype.runMigrations = (): Promise<never[]> => Promise.resolve([]);
  prototype.synchronize = prototype.dropDatabase = (): Promise<void> => Promise.resolve();
}
