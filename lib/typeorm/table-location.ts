import { hostname } from 'node:os';
import { resolve } from 'node:path';
import type { DataSource, EntityMetadata } from 'typeorm';
import { isSqlite } from './sql';

/** The options of any driver that say where the database is. */
interface Place {
  readonly url?: string;
  readonly host?: string;
  readonly port?: number;
  readonly socketPath?: string;
  readonly database?: unknown;
  readonly replication?: { readonly master: Place };
}

const LOOPBACK = /^(localhost|127\.0\.0\.1|\[?::1\]?|)$/;

/** Names a table alike in every process that reaches it by the same address. A database in memory has no name. */
export function locationOf(dataSource: DataSource, { tablePath }: EntityMetadata): string | undefined {
  const options = dataSource.options as Place;
  const { url, host, port, socketPath, database } = options.replication?.master ?? options;
  if (isSqlite(dataSource)) {
    const isFile = typeof database === 'string' && !['', ':memory:'].includes(database);
    return isFile ? JSON.stringify([hostname(), resolve(database), tablePath]) : undefined;
  }
  const parsed = url !== undefined && URL.canParse(url) ? new URL(url) : undefined;
  const server = parsed?.hostname || host || socketPath || '';
  const defaultPort = dataSource.options.type === 'postgres' ? 5432 : 3306;
  // The driver has asked the server for the database and schema that are in use.
  const { database: inUse = database, searchSchema } = dataSource.driver as Place & { searchSchema?: string };
  const address = [LOOPBACK.test(server) ? '' : server, Number(parsed?.port || port || defaultPort)];
  return JSON.stringify([...address, inUse, searchSchema, tablePath]);
}
