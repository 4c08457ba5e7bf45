import type { FactoryProvider, ModuleMetadata, Type } from '@nestjs/common';
import type { CryptoEngine, FieldEncrypterOptions } from '../core';
import type { EventProtectionOptions } from '../cqrs/integration';

/** Options of `GdprModule.forRoot`. */
export interface GdprModuleOptions extends FieldEncrypterOptions {
  /** Where the keys are kept. Default: a table in the database of the default `DataSource`. */
  engine?: CryptoEngine;
  /** How CQRS events wait for their keys. */
  events?: EventProtectionOptions;
  /** Fails the start if a client, queue, cache or publisher is unprotected. `exempt` takes their names or tokens. */
  strict?: boolean | { exempt?: readonly unknown[] };
  /** How often the erasures and retention periods that are due are carried out. Default: every 60,000 ms. */
  sweep?: false | { everyMs?: number };
}

/** A provider that `GdprModule.forRootAsync` can get its options from. */
export interface GdprOptionsFactory {
  createGdprOptions(): GdprModuleOptions | Promise<GdprModuleOptions>;
}

/** Options of `GdprModule.forRootAsync`. Give one of `useFactory`, `useClass` and `useExisting`. */
export interface GdprModuleAsyncOptions extends Pick<ModuleMetadata, 'imports'> {
  inject?: FactoryProvider['inject'];
  useFactory?: FactoryProvider<GdprModuleOptions>['useFactory'];
  useClass?: Type<GdprOptionsFactory>;
  useExisting?: Type<GdprOptionsFactory>;
}
