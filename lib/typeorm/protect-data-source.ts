import type * as TypeOrm from 'typeorm';
import type { FieldEncrypter } from '../core';
import { applicationOf, invalidOption } from '../core/spi';
import { sharePooler } from '../engines/typeorm';
import { type Class, isObject, lineageOf } from '../support/values';
import { completeConstraints, guardCopyOf } from './guard';
import { Protection } from './protection';
import { claimants, ownerOf, protectionOf } from './registry';
import { setHooks } from './seam/hooks';

/**
 * Encrypts the decorated columns of every write through the data source, and decrypts them in every entity that
 * it loads. Call it before or after `initialize()`. `GdprModule` calls it for you.
 */
export function protectDataSource(
  dataSource: TypeOrm.DataSource,
  encrypter: FieldEncrypter,
): TypeOrm.DataSource {
  applicationOf(encrypter, 'protectDataSource');
  if (!isDataSource(dataSource)) throw invalidOption('protectDataSource needs a TypeORM DataSource.');
  const earlier = protectionOf(dataSource);
  if (earlier?.encrypter === encrypter) return dataSource;
  const owner = earlier?.dataSource ?? ownerOf(dataSource);
  if (earlier && owner.manager !== dataSource.manager) {
    throw invalidOption(
      'This data source wraps one that has another encrypter, and the two share their entities. Pass that encrypter, or make a DataSource of its own.',
    );
  }
  const isInUse = [...claimants].some((application) => application.encrypter === earlier?.encrypter);
  if (isInUse && earlier?.encrypter.engine !== encrypter.engine) {
    throw invalidOption(
      'This DataSource is already used by a running application with another engine, whose erasures would miss what is ' +
        "written from now on. Pass that application's FieldEncrypter, close it first, or use a DataSource of your own.",
    );
  }
  if (owner.options.type === 'mongodb')
    throw invalidOption('MongoDB does not go through the query builders, so it cannot be protected.');
  guardCopyOf(owner);
  owner.entityMetadatas.forEach(completeConstraints);
  const protection = new Protection(owner, encrypter);
  // This call cannot wait for the trial of TypeORM. If that fails, the first query throws its error.
  protection.opened().catch(() => undefined);
  earlier?.closed();
  setHooks(owner, protection);
  sharePooler(owner, encrypter.engine);
  return dataSource;
}

/** By TypeORM's own mark, so that it holds for whichever copy the application has. */
export function isDataSource(value: unknown): value is TypeOrm.DataSource {
  return isObject(value) && '@instanceof' in value && value['@instanceof'] === Symbol.for('DataSource');
}

/** The token of the default data source is TypeORM's class itself. A bundler may have changed its name. */
export function isDataSourceClass(token: unknown): boolean {
  return (
    typeof token === 'function' &&
    lineageOf(token as Class).length === 1 &&
    'buildMetadatas' in token.prototype
  );
}
