import { hash } from 'node:crypto';
import type { EntityMetadata } from 'typeorm';
import { searchDeclarationsOf } from '../../core/spi';
import { columnAt, familyHoldersOf } from '../model/holders';
import { GIN_PREFIX, supportGinIndexes } from '../seam/gin-indexes';
import type { Column } from '../seam/internals';
import { isMysql } from '../sql';

type Index = EntityMetadata['indices'][number];

/** Gives each column of search tokens its type, which depends on the database, and on PostgreSQL its indexes. */
export function completeTokenColumns(metadata: EntityMetadata): void {
  const { connection: dataSource } = metadata;
  const isPostgres = dataSource.options.type === 'postgres';
  for (const holder of familyHoldersOf(metadata)) {
    for (const { property, index } of searchDeclarationsOf(holder.type)) {
      const source = columnAt(metadata, holder, property);
      const tokens = index && columnAt(metadata, holder, index.column);
      if (!source || !tokens) continue;
      tokens.type = isPostgres ? 'smallint' : isMysql(dataSource) ? 'mediumtext' : 'text';
      tokens.isArray = isPostgres;
      tokens.length = '';
      if (!isPostgres || metadata.tableType !== 'regular') continue;
      supportGinIndexes(dataSource);
      addIndex(metadata, tokens, GIN_PREFIX, { type: 'gin' });
      // A search must also find the rows that have no tokens yet, and GIN cannot look for NULL.
      const [tokensName, sourceName] = [tokens, source].map(({ databaseName }) =>
        dataSource.driver.escape(databaseName),
      );
      addIndex(metadata, tokens, 'gdpr_pending_', {
        where: `${tokensName} IS NULL AND ${sourceName} IS NOT NULL`,
      });
    }
  }
}

/** Where there are no arrays, a list of tokens is text with four hex digits for each. */
export function storedTokens(column: Column, token: string | readonly number[]): unknown {
  return typeof token === 'string' || column.isArray ? token : token.map(hexOf).join('');
}

/** True for a row that has all tokens of one of the lists, or has not been indexed. */
export function hasTokens(column: Column, name: string, lists: readonly (readonly number[])[]): string {
  const hasAll = (tokens: readonly number[]): string =>
    column.isArray
      ? `${name} @> '{${tokens.join()}}'`
      : `(${tokens.map((token) => `INSTR(${name}, '${hexOf(token)}') > 0`).join(' AND ')})`;
  return `(${[`${name} IS NULL`, ...lists.map(hasAll)].join(' OR ')})`;
}

function hexOf(token: number): string {
  return (token & 0xffff).toString(16).padStart(4, '0');
}

function addIndex(
  metadata: EntityMetadata,
  column: Column,
  prefix: string,
  options: { type?: string; where?: string },
): void {
  const name = prefix + hash('sha256', `${metadata.tableName}.${column.databaseName}`).slice(0, 24);
  if (metadata.indices.some((index) => index.name === name)) return;
  const flags = {
    isUnique: false,
    isSpatial: false,
    isFulltext: false,
    isNullFiltered: false,
    synchronize: true,
  };
  const index = { entityMetadata: metadata, name, columns: [column], ...flags, ...options } as Index;
  metadata.indices = [...metadata.indices, index];
}
