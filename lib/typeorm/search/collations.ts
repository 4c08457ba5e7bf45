import type { QueryRunner } from 'typeorm';
import { type Collation, Collations } from '../../core/spi';
import { refused } from '../errors';
import { typeOf } from '../model/column-types';
import type { ProtectedColumn } from '../model/protected-entity';
import type { Column, Row } from '../seam/internals';
import { isMysql, isSqlite, TableSql } from '../sql';
import { mysqlCollation } from './mysql-collation';

const same = (text: string): string => text;
const asciiLower = (text: string): string => text.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
const asciiUpper = (text: string): string => text.replace(/[a-z]+/g, (letters) => letters.toUpperCase());

const byColumn = new WeakMap<Column, Collation>();
/** The columns of one data source share what has been learned about a collation. */
const byName = new WeakMap<object, Map<string, Promise<Collation>>>();

/** How the column compares text. The database is asked once, and is shown no stored value. */
export async function collationOf(field: ProtectedColumn, runner: QueryRunner): Promise<Collation> {
  const collation = byColumn.get(field.column) ?? (await learn(field, runner));
  byColumn.set(field.column, collation);
  return collation;
}

async function learn({ column, label }: ProtectedColumn, runner: QueryRunner): Promise<Collation> {
  const dataSource = column.entityMetadata.connection;
  if (isSqlite(dataSource)) return sqliteCollation(column, label, runner);
  const sql = new TableSql(column.entityMetadata);
  const sample = `(SELECT ${sql.name(column)} FROM ${sql.table} LIMIT 0)`;
  const ask = isMysql(dataSource) ? 'COLLATION' : 'pg_collation_for';
  const [{ name }] = await select<{ name: string }>(runner, `SELECT ${ask}(${sample}) AS name`);

  const known = byName.get(dataSource) ?? new Map<string, Promise<Collation>>();
  byName.set(dataSource, known);
  const load = (): Promise<Collation> =>
    isMysql(dataSource) ? mysqlCollation(name, runner) : postgresCollation(name, label, runner);
  // Another caller's attempt may fail with its transaction, which must not fail this one.
  const loading = known.get(name)?.catch(load) ?? load();
  known.set(name, loading);
  return typeOf(column) === 'citext' ? ignoringCase(await loading) : loading;
}

async function select<T>(runner: QueryRunner, sql: string, parameters: unknown[] = []): Promise<T[]> {
  return (await runner.query(sql, parameters, true)).records as T[];
}

async function sqliteCollation(column: Column, label: string, runner: QueryRunner): Promise<Collation> {
  const [{ ignoresCase }] = await select<Row>(runner, `SELECT 'a' LIKE 'A' AS ignoresCase`);
  const binary: Collation = {
    order: Collations.orderOf('binary'),
    lower: asciiLower,
    upper: asciiUpper,
    likeFormOf: ignoresCase ? asciiLower : same,
    lastEscape: 'matches nothing',
    tokensHoldFor: 'all',
  };
  const name = column.collation?.toUpperCase() ?? 'BINARY';
  const normalize = {
    BINARY: same,
    NOCASE: asciiLower,
    RTRIM: (text: string): string => text.replace(/(?<! ) +$/, ''),
  }[name];
  if (!normalize)
    throw refused(
      label,
      'has a collation of your own, which a search cannot follow. Use BINARY, NOCASE or RTRIM.',
    );
  return {
    ...binary,
    order: { ...binary.order, keyOf: (text) => binary.order.keyOf(normalize(text)) },
    ofExpressions: binary,
  };
}

/** `name` is as PostgreSQL itself quoted it. */
async function postgresCollation(name: string, label: string, runner: QueryRunner): Promise<Collation> {
  const own = (text: string): string => `(${text} COLLATE ${name})`;
  const [facts] = await select<Record<'database' | 'collation', Row> & Row>(
    runner,
    `SELECT (SELECT to_jsonb(d) FROM pg_database d WHERE datname = current_database()) AS database,
      (SELECT to_jsonb(c) FROM pg_collation c WHERE oid = to_regcollation($1)) AS collation,
      current_setting('server_encoding') AS encoding, ${own("'Z'")} < 'a' AS binary,
      ${own("'A'")} < 'a' AS upper_first, ${own("'ab'")} < 'a c' AS ignores_punctuation`,
    [name],
  );
  const { database, collation } = facts;
  if (collation.collisdeterministic === false)
    throw refused(
      label,
      'has a nondeterministic collation, which a search cannot follow. Use citext, or compare with LOWER().',
    );
  const [source, prefix] = collation.collprovider === 'd' ? [database, 'dat'] : [collation, 'coll'];
  const isIcu = (source.collprovider ?? source.datlocprovider) === 'i';
  const locale = String(
    source[`${prefix}locale`] ?? source[`${prefix}iculocale`] ?? source[`${prefix}collate`],
  );

  // No character beyond the first two planes has case. The range leaves out what is no character.
  const last = facts.encoding === 'UTF8' ? 0x1ffff : 0x7f;
  const cased = await select<Record<'character' | 'lower' | 'upper', string>>(
    runner,
    `SELECT c AS character, lower(c), upper(c) FROM (SELECT ${own('chr(n)')} AS c FROM generate_series(1, ${last}) n
      WHERE n NOT BETWEEN 55296 AND 57343) characters WHERE lower(c) <> c OR upper(c) <> c`,
  );
  const [lower, upper] = (['lower', 'upper'] as const).map((way) =>
    Collations.mapping(new Map(cased.map((row) => [row.character, row[way]]))),
  );
  return {
    order: Collations.orderOf(facts.binary ? 'binary' : languageTagOf(locale), {
      ignorePunctuation: Boolean(facts.ignores_punctuation),
      caseFirst: facts.upper_first ? 'upper' : 'lower',
    }),
    // ICU lowers a sigma by its place in the word.
    lower: isIcu ? (text): string => (text.includes('Σ') ? text.toLowerCase() : lower(text)) : lower,
    upper,
    ofParameters:
      collation.collprovider === 'd' ? undefined : await postgresCollation('"default"', label, runner),
    likeFormOf: same,
    escape: '\\',
    lastEscape: 'fails',
    tokensHoldFor: 'all',
  };
}

/** `en_US.UTF-8` is `en-US`. English has the order that Unicode gives to a language with no rules of its own. */
function languageTagOf(locale: string): string {
  try {
    return Intl.Collator.supportedLocalesOf(locale.replace(/[.@].*/, '').replaceAll('_', '-')).at(0) ?? 'en';
  } catch {
    return 'en';
  }
}

/** The type citext compares what `lower` makes of both sides. */
function ignoringCase(collation: Collation): Collation {
  const { order, lower } = collation;
  return {
    ...collation,
    order: { ...order, keyOf: (text) => order.keyOf(lower(text)) },
    likeFormOf: lower,
    ofExpressions: collation,
  };
}
