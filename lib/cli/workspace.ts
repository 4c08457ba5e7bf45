import type { DataSource } from 'typeorm';
import { FieldEncrypter, KeyService } from '../core';
import { encrypterOptionsIn, invalidOption, misconfiguredStore, storeAccessOf } from '../core/spi';
import { TypeOrmCryptoEngine } from '../engines/typeorm';
import { toArray } from '../support/values';
import { isDataSource, protectDataSource, protectionOf } from '../typeorm/integration';
import type { GdprConfig } from './config';

/** The services that a configuration file describes. */
export class Workspace {
  readonly encrypter: FieldEncrypter;
  readonly keys: KeyService;
  private readonly dataSources: readonly DataSource[];

  constructor(readonly config: GdprConfig) {
    const options = encrypterOptionsIn('The configuration', config, [
      'engine',
      'dataSources',
      'sources',
      'events',
    ]);
    const dataSources = toArray(config.dataSources);
    if (!dataSources.every(isDataSource))
      throw invalidOption('dataSources must list TypeORM DataSource objects.');
    if (!config.engine && dataSources.length === 0)
      throw invalidOption('The configuration needs engine or dataSources.');
    this.dataSources = dataSources;
    const engine = config.engine ?? new TypeOrmCryptoEngine({ database: dataSources[0] });
    this.encrypter = new FieldEncrypter(engine, options);
    this.keys = new KeyService(engine);
  }

  /** Connects, with nothing that would change a schema or print a query. It leaves the key store alone. */
  async connect(): Promise<readonly DataSource[]> {
    for (const dataSource of this.dataSources) {
      if (dataSource.isInitialized) continue;
      await dataSource
        .setOptions({ synchronize: false, dropSchema: false, migrationsRun: false, logging: false })
        .initialize();
    }
    return this.dataSources;
  }

  async openDataSources(): Promise<readonly DataSource[]> {
    for (const dataSource of await this.connect())
      await protectionOf(protectDataSource(dataSource, this.encrypter))?.ready();
    return this.dataSources;
  }

  requireSomeDataSource(): void {
    if (this.dataSources.length === 0)
      throw invalidOption('This command needs dataSources in the configuration.');
  }

  async requireDataSources(): Promise<readonly DataSource[]> {
    this.requireSomeDataSource();
    return this.openDataSources();
  }

  /** A store that was never used is most likely the wrong one, and a receipt from it would mean nothing. */
  async requireKeys(): Promise<void> {
    if (await storeAccessOf(this.encrypter.engine).isInUse()) return;
    throw misconfiguredStore(
      `This key store holds no keys. Give the configuration the application's engine.`,
    );
  }

  /** The engine goes first, because its clean-up after an erasure needs the data sources. */
  async close(): Promise<void> {
    await this.encrypter.engine.close();
    for (const dataSource of this.dataSources) if (dataSource.isInitialized) await dataSource.destroy();
  }
}
