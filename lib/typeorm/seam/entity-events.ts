import type { DataSource, EntityMetadata, QueryRunner } from 'typeorm';
import { processWide } from '../../support/process-wide';
import { unsupportedTypeOrm } from '../errors';
import { hooksOn, type TransactionStep } from './hooks';
import { intercept, type Row } from './internals';

type WriteEvent = `${'Before' | 'After'}${'Insert' | 'Update'}`;

/** Calls the listeners and subscribers as a query builder does: for all value sets first, and then it waits for them. */
export function announce(
  { broadcaster }: QueryRunner,
  event: WriteEvent,
  metadata: EntityMetadata,
  valueSets: readonly Row[],
): Promise<unknown> | undefined {
  const promises: Promise<unknown>[] = [];
  const result = { count: 0, promises } as Parameters<typeof broadcaster.broadcastBeforeInsertEvent>[0];
  for (const valueSet of valueSets) broadcaster[`broadcast${event}Event`](result, metadata, valueSet);
  return promises.length > 0 ? Promise.all(promises) : undefined;
}

const entered = processWide('typeorm-broadcasters', () => new WeakSet<object>());

const WRITE_EVENTS = ['Insert', 'Update', 'Remove', 'SoftRemove', 'Recover'].flatMap(beforeAndAfter);
const END_EVENTS = ['TransactionCommit', 'TransactionRollback'].flatMap(beforeAndAfter);
const START_METHOD = 'broadcastAfterTransactionStartEvent';

type Broadcaster = { queryRunner?: QueryRunner };
type Result = { promises: Promise<unknown>[] };

function beforeAndAfter(step: string): { method: string; hook: string }[] {
  return [
    { method: `broadcastBefore${step}Event`, hook: `before${step}` },
    { method: `broadcastAfter${step}Event`, hook: `after${step}` },
  ];
}

/** From here on, the hooks of a data source hear when its subscribers are about to be told of a write or a transaction. */
export function enterBroadcaster(dataSource: DataSource): void {
  const prototype = Object.getPrototypeOf(dataSource.createQueryRunner().broadcaster) as object;
  if (entered.has(prototype)) return;
  const methods = [START_METHOD, ...[...WRITE_EVENTS, ...END_EVENTS].map(({ method }) => method)];
  const missing = methods.find((method) => !(method in prototype));
  if (missing) throw unsupportedTypeOrm(`${missing} is not as expected`);
  entered.add(prototype);
  for (const { method, hook } of WRITE_EVENTS) enterWriteEvent(prototype, method, hook);
  enterTransactionEvent(prototype, START_METHOD, 'start');
  for (const { method } of END_EVENTS) enterTransactionEvent(prototype, method, 'end');
}

function enterWriteEvent(prototype: object, method: string, hook: string): void {
  intercept<Broadcaster, [Result, EntityMetadata, unknown?, unknown?], void>(
    prototype,
    method,
    (self, original, args) => {
      const [result, metadata, entity, databaseEntity] = args;
      const { connection } = metadata;
      const { subscribers } = self.queryRunner?.connection ?? connection;
      const hooks = subscribers.some((subscriber) => hook in subscriber) ? hooksOn(connection) : undefined;
      if (!hooks?.announce) return original.apply(self, args);
      const proceed = (): Promise<unknown>[] => promisesAddedTo(result, () => original.apply(self, args));
      hooks.announce(metadata, [entity, databaseEntity], proceed, self.queryRunner);
    },
  );
}

function enterTransactionEvent(prototype: object, method: string, step: TransactionStep): void {
  intercept<Broadcaster, [Result], void>(prototype, method, (self, original, [result]) => {
    const runner = self.queryRunner;
    const isHeard = runner?.connection.subscribers.some((subscriber) =>
      END_EVENTS.some(({ hook }) => hook in subscriber),
    );
    const hooks = isHeard ? hooksOn(runner?.connection) : undefined;
    if (!runner || !hooks?.announceTransaction) return original.call(self, result);
    hooks.announceTransaction(step, runner, () => promisesAddedTo(result, () => original.call(self, result)));
  });
}

function promisesAddedTo({ promises }: Result, broadcast: () => void): Promise<unknown>[] {
  const before = promises.length;
  broadcast();
  return promises.slice(before);
}
