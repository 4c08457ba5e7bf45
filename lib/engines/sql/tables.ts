import { invalidOption, nonEmptyText, oneOf, rejectUnknownOptions } from '../../core/spi';
import type { SqlDialect } from './database';

/** The names of the key store's tables and columns. They are quoted, so give them as the database spells them. */
export interface SqlTableNames {
  /** Default `gdpr_keys`, or `data_protection_keys` in the Axon layout. */
  name?: string;
  schema?: string;
  /** Default `gdpr_ledger`, or `<name>_ledger` if the key table has another name. */
  ledger?: string;
  /** Defaults `id`, `revision` and `body`. The Axon layout has no revision, and its body is `secret_key`. */
  columns?: { id?: string; revision?: string; body?: string };
}

/** Where and how keys are laid out in a database. */
export interface SqlLayoutOptions {
  /** The key table's name, or all the names. */
  table?: string | SqlTableNames;
  /** `'axon'` shares the table with a Java application, and gives up tombstones, the ledger and master keys. */
  layout?: 'default' | 'axon';
}

/** Quoted names, ready for a statement. */
export interface Tables {
  readonly dialect: SqlDialect;
  readonly isAxon: boolean;
  readonly keys: string;
  readonly ledger: string;
  readonly id: string;
  readonly revision: string;
  readonly body: string;
}

export const LONGEST_AXON_ID = 255;

export function isAxonLayout({ layout, masterKey }: SqlLayoutOptions & { masterKey?: unknown }): boolean {
  const isAxon = oneOf('layout', layout, ['default', 'axon']) === 'axon';
  if (isAxon && masterKey !== undefined)
    throw invalidOption(`layout: 'axon' stores keys unwrapped. Remove masterKey.`);
  return isAxon;
}

export function namesOf(table: SqlLayoutOptions['table']): SqlTableNames {
  const names = typeof table === 'string' ? { name: table } : (table ?? {});
  rejectUnknownOptions('table', names, ['name', 'schema', 'ledger', 'columns']);
  return names;
}

export function tablesOf(dialect: SqlDialect, options: SqlLayoutOptions): Tables {
  const isAxon = isAxonLayout(options);
  const {
    name = isAxon ? 'data_protection_keys' : 'gdpr_keys',
    schema,
    ledger,
    columns = {},
  } = namesOf(options.table);
  const mark = dialect === 'mysql' ? '`' : '"';
  const quote = (identifier: string): string =>
    mark + nonEmptyText('table', identifier).replaceAll(mark, mark + mark) + mark;
  const qualify = (table: string): string => (schema === undefined ? '' : `${quote(schema)}.`) + quote(table);
  return {
    dialect,
    isAxon,
    keys: qualify(name),
    ledger: qualify(ledger ?? `${name.replace(/(?<=gdpr)_keys$/, '')}_ledger`),
    id: quote(columns.id ?? (isAxon && name === 'axoniq_gdpr_keys' ? 'key_id' : 'id')),
    revision: quote(columns.revision ?? 'revision'),
    body: quote(columns.body ?? (isAxon ? 'secret_key' : 'body')),
  };
}

/** The statements that create the key store's tables, for teams that run their own migrations. */
export function keyStoreSchema(dialect: SqlDialect, options: SqlLayoutOptions = {}): string[] {
  return creationOf(tablesOf(oneOf('dialect', dialect, ['postgres', 'mysql', 'sqlite']), options));
}

export function creationOf({ dialect, isAxon, keys, ledger, id, revision, body }: Tables): string[] {
  const create = (table: string, columns: string): string =>
    `CREATE TABLE IF NOT EXISTS ${table} (${columns})${dialect === 'mysql' ? ' ENGINE=InnoDB' : ''}`;
  const collation = {
    postgres: ' COLLATE "C"',
    mysql: ` COLLATE ${isAxon ? 'utf8mb4' : 'ascii'}_bin`,
    sqlite: '',
  }[dialect];
  const idColumn = `${id} VARCHAR(${isAxon ? LONGEST_AXON_ID : 64})${collation} NOT NULL PRIMARY KEY`;
  if (isAxon) return [create(keys, `${idColumn}, ${body} VARCHAR(255) NOT NULL`)];
  const text = dialect === 'mysql' ? 'MEDIUMTEXT' : 'TEXT';
  return [
    create(keys, `${idColumn}, ${revision} INTEGER NOT NULL, ${body} ${text} NOT NULL`),
    create(ledger, `seq BIGINT NOT NULL PRIMARY KEY, body ${text} NOT NULL`),
  ];
}
