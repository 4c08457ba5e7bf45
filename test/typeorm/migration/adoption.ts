import { DataSource } from 'typeorm';
import { onTestFinished } from 'vitest';
import { FieldEncrypter, InMemoryCryptoEngine } from '../../../lib/core';
import { protectDataSource } from '../../../lib/typeorm';
import { migrationSource, planMigration } from '../../../lib/typeorm/integration';
import { createDatabase, type Dialect } from '../../support/databases';

/** A class whose properties have these decorators. */
export function entityOf(properties: Record<string, any[]>, ...classDecorators: any[]): any {
  class Account {}
  for (const [name, decorators] of Object.entries(properties))
    for (const decorate of decorators.filter(Boolean)) decorate(Account.prototype, name);
  for (const decorate of classDecorators) decorate(Account);
  return Account;
}

/** A database that a release without the library has made and still uses. */
export async function adopt(dialect: Dialect, entities: any[], options = {}) {
  const database = await createDatabase(dialect);
  const encrypter = new FieldEncrypter(new InMemoryCryptoEngine());
  const sources: DataSource[] = [];
  onTestFinished(async () => {
    await encrypter.engine.close();
    for (const source of sources) await source.destroy();
    await database.drop();
  });
  const open = async (entities: any[], more = {}) => {
    const source = await new DataSource({ ...database.options, ...options, entities, ...more }).initialize();
    sources.push(source);
    return source;
  };
  let migrations = 0;
  const old = await open(entities);
  if ('schema' in options) await old.query(`CREATE SCHEMA ${options.schema}`);
  await old.synchronize();
  return {
    old,
    open,
    openProtected: async (entities: any[]) => protectDataSource(await open(entities), encrypter),
    plan: async (entities: any[]) => planMigration(await open(entities), encrypter),
    /** Writes the migration, and gives a data source that has it, as TypeORM's command line would. */
    async write(entities: any[]) {
      const plan = await planMigration(await open(entities), encrypter);
      const written = {};
      const text = migrationSource(plan, `Adopt${1700000000000 + migrations++}`, 'commonjs');
      new Function('exports', text)(written);
      return { plan, text, source: await open(entities, { migrations: Object.values(written) }) };
    },
  };
}

/** What `migration:generate` would write. */
export async function pendingIn(source: DataSource) {
  return (await source.driver.createSchemaBuilder().log()).upQueries.map(({ query }) => query);
}
