import { createConnection } from 'mysql2/promise';
import { randomBytes } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import pg from 'pg';
import { DataSource } from 'typeorm';
import { addressOf, describeWith } from './needs';

export const DIALECTS = ['sqlite', 'postgres', 'mariadb', 'mysql'] as const;
export type Dialect = (typeof DIALECTS)[number];
export type TestDatabase = Awaited<ReturnType<typeof createDatabase>>;

export function describeOnEach(
  name: string,
  suite: (dialect: Dialect) => void,
  dialects: readonly Dialect[] = DIALECTS,
) {
  for (const dialect of dialects) describeWith(dialect, `${name} on ${dialect}`, () => suite(dialect));
}

export const temporaryFolder = () => mkdtempSync(join(tmpdir(), 'nestjs-gdpr-'));

/** An empty database that belongs to one test or suite. */
export async function createDatabase(dialect: Dialect) {
  if (dialect === 'sqlite') {
    const folder = temporaryFolder();
    const options: any = { type: 'better-sqlite3', database: join(folder, 'app.sqlite') };
    return { options, folder, url: '', drop: async () => rmSync(folder, { recursive: true, force: true }) };
  }
  const name = `gdpr_test_${randomBytes(6).toString('hex')}`;
  await administer(dialect, `CREATE DATABASE ${name}`);
  const url = Object.assign(new URL(addressOf(dialect)), { pathname: name }).href;
  const drop = () =>
    administer(dialect, `DROP DATABASE ${name}${dialect === 'postgres' ? ' WITH (FORCE)' : ''}`);
  return { options: { type: dialect, url } as any, folder: '', url, drop };
}

async function administer(dialect: Dialect, sql: string) {
  const url = addressOf(dialect);
  const client: any = dialect === 'postgres' ? new pg.Client(url) : await createConnection(url);
  if (dialect === 'postgres') await client.connect();
  await client.query(sql).finally(() => client.end());
}

/** Runs SQL over a connection that knows nothing of the library. */
export async function queryDirectly(options: any, sql: string) {
  const plain = await new DataSource({ ...options, entities: [], synchronize: false }).initialize();
  return plain.query(sql).finally(() => plain.destroy());
}

/** All that every table holds, as text. */
export async function dumpOf(options: any) {
  const mysqlTables =
    'SELECT table_name AS name FROM information_schema.tables WHERE table_schema = DATABASE()';
  const list = {
    'better-sqlite3': `SELECT name FROM sqlite_master WHERE type = 'table'`,
    postgres: `SELECT tablename AS name FROM pg_tables WHERE schemaname = 'public'`,
    mariadb: mysqlTables,
    mysql: mysqlTables,
  }[options.type];
  const mark = list === mysqlTables ? '`' : '"';
  const tables = [];
  for (const { name } of await queryDirectly(options, list))
    tables.push(await queryDirectly(options, `SELECT * FROM ${mark}${name}${mark}`));
  return textOf(tables);
}

export function textOf(value: unknown) {
  return JSON.stringify(value, (_key, part) =>
    part?.type === 'Buffer'
      ? Buffer.from(part.data).toString('latin1')
      : typeof part === 'bigint'
        ? String(part)
        : part,
  );
}
