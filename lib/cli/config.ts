import { existsSync, realpathSync } from 'node:fs';
import { join } from 'node:path';
import type { CryptoEngine, FieldEncrypterOptions, PersonalDataSource } from '../core';
import { invalidOption } from '../core/spi';
import { isObject } from '../support/values';
import { importFile } from './loading/import-file';
import { sourceRoot } from './project';

const EXTENSIONS = ['js', 'mjs', 'cjs', 'ts', 'mts', 'cts'];

/**
 * What the command's configuration file exports by default, or a function that returns it. Give it the
 * application's `module`. Or give it the options of `GdprModule`, and import every decorated class.
 */
export interface GdprConfig extends FieldEncrypterOptions {
  /** The application's root module, from which the options and the data sources are taken. It is not started. */
  module?: object;
  /** The tokens of data sources that the module provides under names of your own. */
  dataSourceTokens?: readonly unknown[];
  /** Default: as in `GdprModule`, a table in the database of the first data source. */
  engine?: CryptoEngine;
  /** TypeORM data sources. The command opens and closes them. */
  dataSources?: readonly object[];
  /** Other places for `export` to read. */
  sources?: readonly PersonalDataSource[];
}

/** In production there may be only what the build wrote. */
export function defaultConfigFile(): string | undefined {
  const inFolder = (folder: string): string | undefined =>
    EXTENSIONS.map((extension) => join(folder, `gdpr.config.${extension}`)).find(existsSync);
  return inFolder('.') ?? inFolder(sourceRoot()) ?? inFolder('dist');
}

export async function loadConfig(given: string | undefined): Promise<GdprConfig> {
  const file = given ?? defaultConfigFile();
  if (file === undefined || !existsSync(file)) {
    throw invalidOption(
      `There is no ${file ?? 'gdpr.config.js or gdpr.config.ts'} here. Run "nestjs-gdpr init", or name the file with --config.`,
    );
  }
  let config = await importFile(realpathSync(file));
  // CommonJS that was compiled from "export default" has two levels.
  while (isObject(config) && 'default' in config) config = await config.default;
  if (typeof config === 'function') config = await (config as () => unknown)();
  if (!isObject(config))
    throw invalidOption('The configuration file must export { module } or { engine, dataSources }.');
  return config;
}
