import { DataSource } from 'typeorm';
import { afterAll, afterEach, beforeAll, beforeEach, expect } from 'vitest';
import { protectDataSource } from '../../lib/typeorm';
import { createDatabase, type Dialect, dumpOf, type TestDatabase, textOf } from './databases';
import { kitOn, sharedStore } from './kit';

/** Every statement that TypeORM gives the driver, with its parameters. */
export function recorder() {
  const statements: string[] = [];
  const ignore = () => undefined;
  const logQuery = (sql: string, parameters?: unknown[]) =>
    void statements.push(`${sql} ${textOf(parameters ?? [])}`);
  return {
    statements,
    logger: {
      logQuery,
      logQueryError: ignore,
      logQuerySlow: ignore,
      logSchemaBuild: ignore,
      logMigration: ignore,
      log: ignore,
    },
  };
}

/**
 * A protected data source with empty tables and a new key store for each test. Afterwards the word "canary" must
 * be in no statement and no table, unless the test sets `allowsCanaries`.
 */
export function useProtectedSource(dialect: Dialect, entities: any[], options = {}) {
  const { statements, logger } = recorder();
  const context = {
    source: undefined as DataSource,
    database: undefined as TestDatabase,
    shared: undefined as ReturnType<typeof sharedStore>,
    kit: undefined as ReturnType<typeof kitOn>,
    statements,
    allowsCanaries: false,
    /** Protects the source afresh, with a cold cache. */
    restart(encrypterOptions = {}, engineOptions = {}) {
      context.kit = kitOn(context.shared.engine({ maxStalenessMs: 0, ...engineOptions }), encrypterOptions);
      protectDataSource(context.source, context.kit.encrypter);
      return context.kit;
    },
    repository: (entity): any => context.source.getRepository(entity),
    rows: (entity) =>
      context.source.query(
        `SELECT * FROM ${context.source.driver.escape(context.source.getMetadata(entity).tableName)}`,
      ),
    /** Writes values as they are, as an older application would have. */
    async insertRaw(entity, values: object | object[]) {
      context.allowsCanaries = true;
      const { driver } = context.source;
      const rows = [values].flat();
      const names = Object.keys(rows[0]);
      const tuples = rows.map(
        (_row, at) =>
          `(${names.map((name, index) => driver.createParameter(name, at * names.length + index))})`,
      );
      const table = driver.escape(context.source.getMetadata(entity).tableName);
      await context.source.query(
        `INSERT INTO ${table} (${names.map((name) => driver.escape(name))}) VALUES ${tuples}`,
        rows.flatMap(Object.values),
      );
    },
  };
  beforeAll(async () => {
    context.database = await createDatabase(dialect);
    context.source = await new DataSource({
      ...context.database.options,
      entities,
      logger,
      logging: true,
      ...options,
    }).initialize();
  });
  beforeEach(async () => {
    await context.source.synchronize(true);
    context.shared = sharedStore();
    context.restart();
    context.allowsCanaries = false;
    statements.length = 0;
  });
  afterEach(async () => {
    await context.kit.engine.keys.hooks.drain();
    if (context.allowsCanaries) return;
    expect(statements.filter((statement) => /canary/i.test(statement))).toEqual([]);
    expect(await dumpOf(context.database.options)).not.toMatch(/canary/i);
  });
  afterAll(async () => {
    await context.source.destroy();
    await context.database.drop();
  });
  return context;
}
