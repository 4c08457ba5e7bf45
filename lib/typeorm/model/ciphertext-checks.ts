import { createHash } from 'node:crypto';
import type { EntityMetadata } from 'typeorm';
import { CIPHERTEXT_PREFIXES } from '../../core/spi';
import { processWide } from '../../support/process-wide';
import { type Class, lineageOf } from '../../support/values';
import type { Column } from '../seam/internals';
import { isMysql, isSqlite } from '../sql';
import { shapeOf, typeOf } from './column-types';
import { columnAt, familyHoldersOf } from './holders';
import { keepChecksOnMysql } from './mysql-checks';
import { hasPersonalData, personalColumnsOf, storagePropertyOf } from './personal-columns';

type Check = EntityMetadata['checks'][number];

const NAME_PREFIX = 'gdpr_ciphertext_';
const declared = processWide('ciphertext-checks', () => new WeakMap<Class, string[]>());

/**
 * Gives the column of an encrypted property a CHECK constraint that lets only ciphertext and NULL in, so that
 * hand-written SQL cannot store plaintext there. `synchronize` and `migration:generate` create it.
 */
export function CiphertextOnly(): (target: object, property: string) => void {
  return (target, property): void => {
    const type = target.constructor as Class;
    declared.set(type, [...(declared.get(type) ?? []), property]);
  };
}

export function ciphertextOnlyPropertiesOf(type: Class): string[] {
  return lineageOf(type).flatMap((ancestor) => declared.get(ancestor) ?? []);
}

export function isCiphertextCheck({ name }: Pick<Check, 'name'>): boolean {
  return name.startsWith(NAME_PREFIX);
}

/** It runs on every data source, so that generated migrations agree with the application. */
export function addCiphertextChecks(metadata: EntityMetadata): void {
  // A table that no longer asks for a check may still have one to drop.
  if (isMysql(metadata.connection) && hasPersonalData(metadata))
    keepChecksOnMysql(metadata.connection, isCiphertextCheck);
  if (metadata.tableType !== 'regular') return;
  for (const holder of familyHoldersOf(metadata)) {
    for (const property of ciphertextOnlyPropertiesOf(holder.type)) {
      const column = columnAt(metadata, holder, storagePropertyOf(holder.type, property));
      const shape = column && shapeOf(column);
      if (!column || (shape !== 'text' && shape !== 'bytes')) continue;
      // While a rollout lasts, the column has clear values.
      if (personalColumnsOf(metadata).some((own) => own.column === column && own.rollout)) continue;
      const expression = holdsCiphertext(column, metadata.connection.driver.escape(column.databaseName));
      // TypeORM compares checks by name alone, and replaces a column whose type changes, which drops its check.
      const identity = JSON.stringify([metadata.tableName, typeOf(column), column.length, expression]);
      const name = NAME_PREFIX + createHash('sha256').update(identity).digest('hex').slice(0, 20);
      if (metadata.checks.some((check) => check.name === name)) continue;
      metadata.checks = [
        ...metadata.checks,
        { entityMetadata: metadata, target: metadata.target, name, expression } as Check,
      ];
    }
  }
}

/** True if the text or binary column, under this name, starts as ciphertext does. */
export function holdsCiphertext(column: Column, name: string): string {
  const { connection } = column.entityMetadata;
  const { text, bytes } = CIPHERTEXT_PREFIXES;
  const start = `SUBSTR(${name}, 1, ${text.length})`;
  if (shapeOf(column) === 'text') return `${start} = '${text}'`;
  const literal = (hex: string): string =>
    isMysql(connection) || isSqlite(connection) ? `X'${hex}'` : `DECODE('${hex}', 'hex')`;
  // The placeholder of a row that waits for its id starts as text does.
  return [bytes, Buffer.from(text)]
    .map((prefix) => `${start} = ${literal(prefix.toString('hex'))}`)
    .join(' OR ');
}
