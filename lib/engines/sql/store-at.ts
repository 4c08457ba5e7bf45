import type { KeyStore } from '../../core';
import { AxonLayoutStore } from '../../core/spi';
import { KeyTables, type Location, type TableCreationOptions } from './key-tables';
import { SqlAxonKeys } from './sql-axon-keys';
import { SqlKeyStore } from './sql-key-store';
import { isAxonLayout, type SqlLayoutOptions } from './tables';

export const SQL_ENGINE_OPTIONS = ['masterKey', 'table', 'layout', 'createTables'];

/** The key store in the layout that the options ask for. */
export function storeAt(
  locate: () => Promise<Location>,
  options: SqlLayoutOptions & TableCreationOptions,
): KeyStore {
  const tables = new KeyTables(locate, options.createTables ?? true);
  return isAxonLayout(options) ? new AxonLayoutStore(new SqlAxonKeys(tables)) : new SqlKeyStore(tables);
}
