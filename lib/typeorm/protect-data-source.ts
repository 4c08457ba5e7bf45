import type * as TypeOrm from 'typeorm';
import { FieldEncrypter } from '../core';
import type { IndexSweeper } from '../core/keys/erasure/erasure-hooks';
import { loadIfInstalled } from '../core/peers';
import { type ExportSource, exportSourcesOf } from '../core/records/export/exported-record';
import { invalidOption } from '../core/spi';
import { isObject } from '../support/values';
import { sweepIndexes } from './blind-index/sweep';
import { hooks } from './hooks';
import { exportEntities } from './maintenance/export';
import { Protection } from './protection';
import { protections } from './registry';
import { install, prototypesOf } from './seam/install';

const detachers = new WeakMap<TypeOrm.DataSource, () => void>();

/**
 * Encrypts the decorated columns of every write through the data source, and decrypts them in every entity that
 * it loads. Call it before or after `initialize()`. `GdprModule` calls it for you.
 */
export function protectDataSource(
  dataSource: TypeOrm.DataSource,
  encrypter: FieldEncrypter,
): TypeOrm.DataSource {
  if (!(encrypter instanceof FieldEncrypter))
    throw invalidOption('protectDataSource needs a FieldEncrypter.');
  if (protections.get(dataSource)?.encrypter === encrypter) return dataSource;
  if (dataSource.options.type === 'mongodb')
    throw invalidOption('MongoDB does not go through the query builders, so it cannot be protected.');
  install(prototypesOf(dataSource), hooks);
  const protection = new Protection(dataSource, encrypter);
  protection.check();
  protections.set(dataSource, protection);

  const { hooks: erasure } = encrypter.codec.keys;
  const exportSources = exportSourcesOf(encrypter.codec.keys);
  const sweeper: IndexSweeper = {
    hasIndexes: () => dataSource.isInitialized && protection.hasIndexes,
    sweep: (keyIds) => sweepIndexes(protection, keyIds),
  };
  const exporter: ExportSource = (keyIds) => exportEntities(protection, keyIds);
  detachers.get(dataSource)?.();
  detachers.set(dataSource, () => void (erasure.sweepers.delete(sweeper) && exportSources.delete(exporter)));
  erasure.sweepers.add(sweeper);
  exportSources.add(exporter);
  return dataSource;
}

/** From here on, a data source that nobody protects refuses to write a decorated entity. */
export function guardTypeOrm(): void {
  const typeorm = loadIfInstalled('typeorm') as typeof TypeOrm | undefined;
  if (!typeorm) return;
  const unconnected = Object.create(typeorm.DataSource.prototype, {
    '@instanceof': { value: Symbol.for('DataSource') },
    options: { value: {} },
  }) as TypeOrm.DataSource;
  install(prototypesOf(unconnected), hooks);
}

/** By TypeORM's own mark, so that it holds for whichever copy the application has. */
export function isDataSource(value: unknown): value is TypeOrm.DataSource {
  return isObject(value) && '@instanceof' in value && value['@instanceof'] === Symbol.for('DataSource');
}
