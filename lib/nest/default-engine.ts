import { Logger } from '@nestjs/common';
import type { DiscoveryService } from '@nestjs/core';
import type { DataSource } from 'typeorm';
import { ConfigurationException, type CryptoEngine, ErrorCode } from '../core';
import { TypeOrmCryptoEngine } from '../engines/typeorm';
import { isDataSource, isDataSourceClass } from '../typeorm/integration';

/** The data source is looked for on first use. Injecting it would make a cycle if its own factory needs ours. */
export function defaultEngine(discovery: DiscoveryService): CryptoEngine {
  const providers = discovery.getProviders().filter(({ token }) => isDataSourceClass(token));
  if (providers.length === 0) throw noEngine();
  new Logger('GdprModule').warn(
    `Keys are kept with the application's database, so a backup of it holds the keys too, and restoring it brings ` +
      `erased people back. For production, give GdprModule an engine on a store of its own.`,
  );
  const database = (): DataSource => {
    const found = providers.map(({ instance }): unknown => instance).find(isDataSource);
    if (!found) throw noEngine();
    return found;
  };
  return new TypeOrmCryptoEngine({ database });
}

function noEngine(): ConfigurationException {
  return new ConfigurationException(
    ErrorCode.NoEngine,
    'GdprModule has nowhere to keep keys. Import TypeOrmModule.forRoot(), or pass an engine: TypeOrmCryptoEngine, ' +
      'SqlCryptoEngine, VaultCryptoEngine, Pkcs11CryptoEngine or, for tests, InMemoryCryptoEngine.',
  );
}
