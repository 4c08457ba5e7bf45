import type { CryptoEngine, CryptoEngineOptions, KeyStore } from '../../core';
import { AxonLayoutStore, storeAccessOf, timeoutOf } from '../../core/spi';
import { processWide } from '../../support/process-wide';
import type { Reservation } from './database';
import { KeyTables, type Location, type TableCreationOptions } from './key-tables';
import { SqlAxonKeys } from './sql-axon-keys';
import { SqlKeyStore } from './sql-key-store';
import { isAxonLayout, type SqlLayoutOptions } from './tables';

export const SQL_ENGINE_OPTIONS = ['masterKey', 'unwrappedKeys', 'table', 'layout', 'createTables'];

/** Where an engine's keys are. Neither function is called before it is needed. */
export interface Whereabouts {
  locate(): Promise<Location>;
  /** What `endpointOf` gives for a PostgreSQL database. This does not connect. */
  endpoint(): string | undefined;
}

/** What stands behind the store of a SQL engine. */
interface Stored {
  readonly whereabouts: Whereabouts;
  readonly tables: KeyTables;
  readonly timeoutMs: number;
}

const stores = processWide('sql-stores', () => new WeakMap<KeyStore, Stored>());

/** The key store in the layout that the options ask for. */
export function storeAt(
  whereabouts: Whereabouts,
  options: SqlLayoutOptions & TableCreationOptions & CryptoEngineOptions,
): KeyStore {
  const tables = new KeyTables(() => whereabouts.locate(), options.createTables ?? true, timeoutOf(options));
  const store = isAxonLayout(options)
    ? new AxonLayoutStore(new SqlAxonKeys(tables))
    : new SqlKeyStore(tables);
  stores.set(store, { whereabouts, tables, timeoutMs: timeoutOf(options) });
  return store;
}

/** The engine's reservation, if it keeps its keys at this endpoint. */
export async function reservationAt(
  endpoint: string,
  engine: CryptoEngine,
): Promise<Reservation | undefined> {
  const stored = storedAt(engine);
  return stored?.whereabouts.endpoint() === endpoint
    ? (await stored.tables.locate()).database.reservation
    : undefined;
}

export function storedAt(engine: CryptoEngine): Stored | undefined {
  return stores.get(storeAccessOf(engine).store);
}
