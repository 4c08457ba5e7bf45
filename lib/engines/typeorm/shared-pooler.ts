import type { DataSource, QueryRunner } from 'typeorm';
import type { CryptoEngine } from '../../core';
import { processWide } from '../../support/process-wide';
import type { Reservation } from '../sql/database';
import { reservationAt } from '../sql/store-at';
import { endpointOfSource } from './key-data-source';

interface PgClient {
  /** What the other end called itself when the client connected. */
  readonly processID?: number;
  query(sql: string): Promise<{ rows: { pid: number }[] }>;
}

const engines = processWide('pooler-engines', () => new WeakMap<DataSource, CryptoEngine>());

/**
 * Where the data source and the engine go through one pool of a pooler such as PgBouncer, has the engine keep a server
 * connection during the data source's transactions. Anywhere else it changes nothing.
 */
export function sharePooler(dataSource: DataSource, engine: CryptoEngine): void {
  const isWatched = engines.has(dataSource);
  engines.set(dataSource, engine);
  if (isWatched || dataSource.options.type !== 'postgres') return;
  let isPooled: boolean | undefined;
  const findReservation = async (runner: QueryRunner): Promise<Reservation | undefined> => {
    try {
      if (runner.isReleased || !(isPooled ??= await leadsToPooler((await runner.connect()) as PgClient)))
        return undefined;
      return await reservationAt(
        endpointOfSource(dataSource.options) ?? '',
        engines.get(dataSource) ?? engine,
      );
    } catch {
      // A transaction that needs what has failed meets that failure itself, and others must not.
      return undefined;
    }
  };
  const { driver } = dataSource;
  const create = driver.createQueryRunner.bind(driver);
  driver.createQueryRunner = (mode): QueryRunner => {
    const runner = create(mode);
    if (isPooled !== false && mode !== 'slave') admitTransactions(runner, findReservation);
    return runner;
  };
}

/** A pooler makes up a process id, since it has no one server connection to name. */
async function leadsToPooler(client: PgClient): Promise<boolean> {
  if (typeof client.processID !== 'number') return false;
  const { rows } = await client.query('SELECT pg_backend_pid() AS pid');
  return client.processID !== Number(rows[0].pid);
}

/** Works below TypeORM's events, so that subscribers hear of one transaction however often it had to be begun. */
function admitTransactions(
  runner: QueryRunner,
  findReservation: (runner: QueryRunner) => Promise<Reservation | undefined>,
): void {
  const query = runner.query.bind(runner) as (sql: string, ...rest: unknown[]) => Promise<unknown>;
  const release = runner.release.bind(runner);
  let onEnd: (() => void) | undefined;
  const end = (): void => {
    onEnd?.();
    onEnd = undefined;
  };
  const begin = async (sql: string): Promise<unknown> => {
    const reservation = await findReservation(runner);
    if (!reservation || onEnd) return query(sql);
    const client = (await runner.connect()) as PgClient;
    let first: Promise<unknown> | undefined;
    onEnd = await reservation.admit({
      begin: () => (first ? client.query(sql) : (first = query(sql))),
      rollBack: () => client.query('ROLLBACK'),
    });
    return first;
  };
  runner.query = ((sql: string, ...rest: unknown[]) => {
    if (sql === 'START TRANSACTION') return begin(sql);
    return sql === 'COMMIT' || sql === 'ROLLBACK' ? query(sql, ...rest).finally(end) : query(sql, ...rest);
  }) as QueryRunner['query'];
  runner.release = (): Promise<void> => release().finally(end);
}
