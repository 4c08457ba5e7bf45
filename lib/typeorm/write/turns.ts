import { AsyncLocalStorage } from 'node:async_hooks';
import type { QueryRunner } from 'typeorm';
import { Limiter } from '../../support/limiter';

interface Turn {
  /** What the calls that subscribers make during this turn wait for. They would wait for ever for the turn itself. */
  nested?: Queues;
}

type Queues = WeakMap<QueryRunner, Map<string, Limiter>>;

const outermost: Queues = new WeakMap();
const current = new AsyncLocalStorage<Turn>();

/** Runs the work once all earlier work for this table on this runner has ended. */
export function inTurn<T>(runner: QueryRunner, table: string, work: () => Promise<T>): Promise<T> {
  const queues = current.getStore()?.nested ?? outermost;
  const tables = queues.get(runner) ?? new Map<string, Limiter>();
  const queue = tables.get(table) ?? new Limiter(1);
  queues.set(runner, tables.set(table, queue));
  // Only an application that has subscribers pays for the context.
  if (runner.connection.subscribers.length === 0) return queue.run(work);
  const turn: Turn = { nested: new WeakMap() };
  return queue.run(() => current.run(turn, work).finally(() => (turn.nested = undefined)));
}
