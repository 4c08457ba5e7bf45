import type { DataSource } from 'typeorm';
import { FieldEncrypter, KeyService } from '../core';
import { encrypterOptionsIn, invalidOption } from '../core/spi';
import { TypeOrmCryptoEngine } from '../engines/typeorm';
import { toArray } from '../support/values';
import { isDataSource, protectDataSource, protectionOf } from '../typeorm/integration';
import type { GdprConfig } from './config';
import { makePassive } from './loading/passive-typeorm';
import { StoreGuard } from './store-guard';

/** The services that a configuration file describes. */
export class Workspace {
  readonly encrypter: FieldEncrypter;
  readonly keys: KeyService;
  readonly guard: StoreGuard;
  private readonly dataSources: readonly DataSource[];

  /** `ofModule` is the application's own encrypter, where the configuration names a module. */
  constructor(
    readonly config: GdprConfig,
    ofModule?: FieldEncrypter,
  ) {
    const dataSources = toArray(config.dataSources);
    if (!dataSources.every(isDataSource))
      throw invalidOption('dataSources must list TypeORM DataSource objects.');
    this.dataSources = dataSources;
    this.encrypter = ofModule ?? encrypterOf(config, dataSources);
    this.keys = new KeyService(this.encrypter.engine);
    this.guard = new StoreGuard(this.encrypter, () => this.connect());
  }

  /** Connects, with nothing that would change a schema or print a query. It leaves the key store alone. */
  async connect(): Promise<readonly DataSource[]> {
    for (const dataSource of this.dataSources)
      if (!dataSource.isInitialized) await makePassive(dataSource).initialize();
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

  /** For a command that goes through the tables. */
  async requireDataSources(): Promise<readonly DataSource[]> {
    this.requireSomeDataSource();
    await this.guard.requireLasting();
    await this.connect();
    await this.guard.requireSomething();
    // Opening them would set the store up, which would then look like the application's.
    if ((await this.guard.use()) === 'never') await this.guard.requireOwnStore();
    return this.openDataSources();
  }

  /** Call it before opening the data sources, which sets an unused store up. */
  requireKeys(): Promise<void> {
    return this.guard.requireKeys();
  }

  /** The engine goes first, because its clean-up after an erasure needs the data sources. */
  async close(): Promise<void> {
    await this.encrypter.engine.close();
    for (const dataSource of this.dataSources) if (dataSource.isInitialized) await dataSource.destroy();
  }
}

function encrypterOf(config: GdprConfig, [database]: readonly DataSource[]): FieldEncrypter {
  const options = encrypterOptionsIn('The configuration', config, [
    'engine',
    'dataSources',
    'sources',
    'events',
    'strict',
  ]);
  if (!config.engine && !database)
    throw invalidOption('The configuration needs module, engine or dataSources.');
  return new FieldEncrypter(config.engine ?? new TypeOrmCryptoEngine({ database }), options);
}
