import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { CryptoEngine, FieldEncrypterOptions, PersonalDataSource } from '../core';
import { invalidOption } from '../core/spi';
import { isObject } from '../support/values';

const DEFAULT_FILES = ['js', 'mjs', 'cjs', 'ts'].map((extension) => `gdpr.config.${extension}`);

/**
 * What the command's configuration file exports by default, or a function that returns it. Give it the options
 * that the application gives `GdprModule`, and import every decorated class.
 */
export interface GdprConfig extends FieldEncrypterOptions {
  /** Default: as in `GdprModule`, a table in the database of the first data source. */
  engine?: CryptoEngine;
  /** TypeORM data sources. The command opens and closes them. */
  dataSources?: readonly object[];
  /** Other places for `export` to read. */
  sources?: readonly PersonalDataSource[];
}

export async function loadConfig(file: string | undefined): Promise<GdprConfig> {
  const path = (file === undefined ? DEFAULT_FILES : [file]).map((name) => resolve(name)).find(existsSync);
  if (!path) {
    throw invalidOption(
      `There is no ${file ?? DEFAULT_FILES[0]} here. Name the configuration file with --config.`,
    );
  }
  let config: unknown = await import(pathToFileURL(path).href).catch((error: NodeJS.ErrnoException) => {
    if (error.code !== 'ERR_UNKNOWN_FILE_EXTENSION') throw error;
    throw invalidOption(
      'Node cannot load this file. Name the compiled one, or register a loader in NODE_OPTIONS.',
    );
  });
  // CommonJS that was compiled from "export default" has two levels.
  while (isObject(config) && 'default' in config) config = await config.default;
  if (typeof config === 'function') config = await (config as () => unknown)();
  if (!isObject(config)) throw invalidOption('The configuration file must export { engine, dataSources }.');
  return config;
}
