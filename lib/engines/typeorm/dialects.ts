import type { DataSourceOptions } from 'typeorm';
import { misconfiguredStore } from '../../core/spi';
import type { SqlDialect } from '../sql/database';
import { namesOf, type SqlLayoutOptions, type SqlTableNames } from '../sql/tables';

const DIALECTS: Partial<Record<string, SqlDialect>> = {
  postgres: 'postgres',
  mysql: 'mysql',
  mariadb: 'mysql',
  'better-sqlite3': 'sqlite',
  sqlite: 'sqlite',
};

export function dialectOf({ type }: DataSourceOptions): SqlDialect {
  const dialect = DIALECTS[type];
  if (dialect) return dialect;
  throw misconfiguredStore(
    `Keys cannot be kept in a "${type}" database. Use ${Object.keys(DIALECTS).join(', ')}, or another engine.`,
  );
}

/** Follows the data source's schema and prefix, which may be all that keeps two applications apart. */
export function tableNamesIn(source: DataSourceOptions, { table, layout }: SqlLayoutOptions): SqlTableNames {
  const { schema, entityPrefix = '' } = source as { schema?: string; entityPrefix?: string };
  const name = layout === 'axon' ? undefined : `${entityPrefix}gdpr_keys`;
  const given = namesOf(table);
  return {
    ...given,
    name: given.name ?? name,
    schema: given.schema ?? (source.type === 'postgres' ? schema : undefined),
  };
}
