import { DataSource } from 'typeorm';
import { afterAll, afterEach, beforeAll } from 'vitest';
import { FieldEncrypter, InMemoryCryptoEngine, KeyService } from '../../../lib/core';
import { checkDataSource, protectDataSource } from '../../../lib/typeorm';
import { createDatabase, type Dialect, type TestDatabase } from '../../support/databases';
import { recorder } from '../../support/protected-source';

/** Several releases of one application on one database, with empty tables and a new key store for each test. */
export function useReleases(dialect: Dialect) {
  let database: TestDatabase;
  let engine = new InMemoryCryptoEngine();
  const sources: DataSource[] = [];
  const { statements, logger } = recorder();
  beforeAll(async () => void (database = await createDatabase(dialect)));
  afterEach(async () => {
    await engine.close();
    for (const source of sources.splice(0)) if (source.isInitialized) await source.destroy();
    engine = new InMemoryCryptoEngine();
  });
  afterAll(() => database.drop());

  return {
    statements,
    get keys() {
      return new KeyService(engine);
    },
    /** Waits for the work that follows an erasure, which on a slow machine outlasts the call. */
    settle: (): Promise<void> => (engine as any).keys.hooks.drain(),
    get encrypter() {
      return new FieldEncrypter(engine);
    },
    /** The first release of a test makes the tables. */
    async start(entities: any[], encrypterOptions = {}) {
      const isFirst = sources.length === 0;
      const source = new DataSource({
        ...database.options,
        ...{ entities, logger, logging: true, synchronize: isFirst, dropSchema: isFirst },
      });
      sources.push(source);
      await protectDataSource(source, new FieldEncrypter(engine, encrypterOptions)).initialize();
      await this.settle();
      return source;
    },
  };
}

export async function problemsOf(source: DataSource, options = {}) {
  const { problems, duplicates = [] } = await checkDataSource(source, options);
  const all: any[] = [...problems, ...duplicates];
  return all
    .map(({ column, kind = 'duplicate', cause, count }) => `${count} ${cause ?? kind} ${column}`)
    .sort();
}

export const idsOf = (rows: { id: unknown }[]) => rows.map(({ id }) => id).sort();
