import type { DataSource, EntityMetadata } from 'typeorm';
import { processWide } from '../../support/process-wide';
import { TableSql } from '../sql';

type SchemaBuilder = ReturnType<DataSource['driver']['createSchemaBuilder']>;
type IsOurs = (check: { name: string }) => boolean;

type StoredCheck = Record<'name' | 'place' | 'table', string>;

/** A statement, and the one that undoes it. */
type Change = readonly [up: string, down: string];

const extended = processWide('mysql-checks', () => new WeakSet<object>());

/** TypeORM neither creates nor drops checks on MySQL and MariaDB. This has its schema builder do so for ours. */
export function keepChecksOnMysql(dataSource: DataSource, isOurs: IsOurs): void {
  const { driver } = dataSource;
  if (extended.has(driver)) return;
  extended.add(driver);
  const create = driver.createSchemaBuilder.bind(driver);
  driver.createSchemaBuilder = (): SchemaBuilder => {
    const builder = create();
    const [build, log] = [builder.build.bind(builder), builder.log.bind(builder)];
    // Old checks go first, since a column cannot be renamed under one, and new ones last, once their columns are there.
    builder.build = async (): Promise<void> => {
      const { drops, additions } = await changesOf(dataSource, isOurs);
      for (const [up] of drops) await dataSource.query(up);
      await build();
      for (const [up] of additions) await dataSource.query(up);
    };
    builder.log = async (): ReturnType<SchemaBuilder['log']> => {
      const { drops, additions } = await changesOf(dataSource, isOurs);
      const result = await log();
      for (const [side, queries] of [result.upQueries, result.downQueries].entries()) {
        const queryOf = (change: Change): (typeof queries)[number] => ({
          '@instanceof': Symbol.for('Query'),
          query: change[side],
        });
        queries.unshift(...drops.map(queryOf));
        queries.push(...additions.map(queryOf));
      }
      return result;
    };
    return builder;
  };
}

async function changesOf(
  dataSource: DataSource,
  isOurs: IsOurs,
): Promise<Record<'drops' | 'additions', Change[]>> {
  const [drops, additions]: Change[][] = [[], []];
  const stored = await allChecksOf(dataSource);
  for (const metadata of dataSource.entityMetadatas) {
    if (metadata.tableType !== 'regular' || !metadata.synchronize) continue;
    const present = await storedChecksOf(metadata, isOurs, stored);
    const wanted = metadata.checks.filter(isOurs);
    const alter = `ALTER TABLE ${new TableSql(metadata).table}`;
    const add = (name: string, expression: string): string =>
      `${alter} ADD CONSTRAINT \`${name}\` CHECK (${expression})`;
    const drop = (name: string): string => `${alter} DROP CONSTRAINT \`${name}\``;
    for (const { name, expression } of wanted)
      if (!present.some((check) => check.name === name)) additions.push([add(name, expression), drop(name)]);
    for (const { name, expression } of present)
      if (!wanted.some((check) => check.name === name)) drops.push([drop(name), add(name, expression)]);
  }
  return { drops, additions };
}

function allChecksOf(dataSource: DataSource): Promise<StoredCheck[]> {
  return dataSource.query<StoredCheck[]>(
    "SELECT CONSTRAINT_NAME AS name, TABLE_SCHEMA AS place, TABLE_NAME AS `table` FROM information_schema.TABLE_CONSTRAINTS WHERE CONSTRAINT_TYPE = 'CHECK'",
  );
}

export async function storedChecksOf(
  metadata: EntityMetadata,
  isOurs: IsOurs,
  all?: readonly StoredCheck[],
): Promise<{ name: string; expression: string }[]> {
  const { connection: dataSource } = metadata;
  const database = metadata.database ?? dataSource.driver.database;
  const own = (all ?? (await allChecksOf(dataSource))).filter(
    (check) => isOurs(check) && check.place === database && check.table === metadata.tableName,
  );
  return Promise.all(
    own.map(async ({ name }) => ({ name, expression: await expressionOf(dataSource, database, name) })),
  );
}

async function expressionOf(
  dataSource: DataSource,
  database: string | undefined,
  name: string,
): Promise<string> {
  const [{ clause }] = await dataSource.query<{ clause: string }[]>(
    'SELECT CHECK_CLAUSE AS clause FROM information_schema.CHECK_CONSTRAINTS WHERE CONSTRAINT_SCHEMA = ? AND CONSTRAINT_NAME = ?',
    [database, name],
  );
  // MySQL reports the clause with its quotes escaped.
  return clause.replaceAll("\\'", "'");
}
