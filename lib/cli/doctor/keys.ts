import type { DataSource } from 'typeorm';
import type { CryptoEngine } from '../../core';
import { storeAccessOf } from '../../core/spi';
import { sqlStoreOf } from '../../engines/typeorm';
import type { Workspace } from '../workspace';
import { type Finding, finding } from './finding';

/** Where the drivers keep a pool and its size. */
interface Pool {
  pool?: Pool;
  master?: Pool;
  options?: { max?: number };
  config?: { connectionLimit?: number };
}

export async function examineStore({ guard, encrypter }: Workspace): Promise<Finding[]> {
  await guard.requireOwnStore();
  if ((await guard.use()) === 'never')
    return [
      finding(
        'store',
        'problem',
        'No application has started on this key store yet. If one is running, the configuration names another store.',
      ),
    ];
  const { message } = await encrypter.engine.health();
  return [message ? finding('store', 'problem', message) : finding('store', 'ok', 'The key store answers.')];
}

export function examineMasterKey(engine: CryptoEngine): Finding {
  const states = {
    'in-use': finding('master-key', 'ok', 'The keys are wrapped by a master key.'),
    needless: finding('master-key', 'ok', 'The keys never leave their device.'),
    impossible: finding(
      'master-key',
      'advice',
      'The Axon layout has no master key, so guard the key table and its backups.',
    ),
    unused: finding(
      'master-key',
      'problem',
      'The first master key does not wrap all keys yet. Once every instance has it, run "nestjs-gdpr rewrap".',
    ),
    none: finding(
      'master-key',
      'problem',
      'There is no master key, so a copy of the key store opens all data. Give the engine the option masterKey.',
    ),
  };
  return states[storeAccessOf(engine).masterKey()];
}

export async function examineLocation(
  engine: CryptoEngine,
  dataSources: readonly DataSource[],
): Promise<Finding[]> {
  const store = await sqlStoreOf(engine);
  if (dataSources.length === 0 || store?.isInMemory) return [];
  for (const dataSource of dataSources) {
    if (!(await store?.isBeside(dataSource))) continue;
    const level = storeAccessOf(engine).masterKey() === 'in-use' ? 'advice' : 'problem';
    const message =
      'The keys are beside the data, in the same database. A backup of it holds both, and restoring it brings erased ' +
      'people back. Give the engine a store of its own.';
    return [finding('location', level, message)];
  }
  return store ? [finding('location', 'ok', 'The keys are kept apart from the data.')] : [];
}

export async function examinePool(
  engine: CryptoEngine,
  dataSources: readonly DataSource[],
): Promise<Finding[]> {
  const given = (await sqlStoreOf(engine))?.pool as Pool | undefined;
  if (!given) return [];
  const pool = given.pool ?? given;
  const isShared = dataSources.some(({ driver }) =>
    [(driver as Pool).master, (driver as Pool).pool].includes(pool),
  );
  if (isShared)
    return [
      finding(
        'pool',
        'problem',
        "The engine uses the application's pool, whose transactions can take every connection and then wait for a key. Give it a pool of its own.",
      ),
    ];
  if ((pool.options?.max ?? pool.config?.connectionLimit) === 1)
    return [
      finding(
        'pool',
        'problem',
        "The engine's pool has one connection, so every look-up waits behind an erasure or a slow statement. Allow it four or more.",
      ),
    ];
  return [finding('pool', 'ok', "The engine's pool is fit for keys.")];
}

export function examineAddon(engine: CryptoEngine): Finding {
  return storeAccessOf(engine).cipher === 'native'
    ? finding('addon', 'ok', 'The native addon is in use.')
    : finding(
        'addon',
        'advice',
        'The native addon is not in use, so encryption is slower. Run "nestjs-gdpr build-native", and leave the option native on.',
      );
}
