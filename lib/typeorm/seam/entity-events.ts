import type { DataSource, EntityMetadata, QueryRunner } from 'typeorm';
import { processWide } from '../../support/process-wide';
import { unsupportedTypeOrm } from '../errors';
import { hooksOn } from './hooks';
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

/** From here on, the hooks of a data source hear when its subscribers are about to be told of a write. */
export function enterBroadcaster(dataSource: DataSource): void {
  const prototype = Object.getPrototypeOf(dataSource.createQueryRunner().broadcaster) as object;
  if (entered.has(prototype)) return;
  const events = ['Insert', 'Update', 'Remove', 'SoftRemove', 'Recover'].flatMap((step) => [
    { method: `broadcastBefore${step}Event`, hook: `before${step}` },
    { method: `broadcastAfter${step}Event`, hook: `after${step}` },
  ]);
  const missing = events.find(({ method }) => !(method in prototype));
  if (missing) throw unsupportedTypeOrm(`${missing.method} is not as expected`);
  entered.add(prototype);
  for (const { method, hook } of events) {
    intercept<object, [unknown, EntityMetadata, unknown?, unknown?], void>(
      prototype,
      method,
      (self, original, args) => {
        const [, metadata, entity, databaseEntity] = args;
        const { connection } = metadata;
        const { subscribers } = (self as { queryRunner?: QueryRunner }).queryRunner?.connection ?? connection;
        const hooks = subscribers.some((subscriber) => hook in subscriber) ? hooksOn(connection) : undefined;
        if (hooks?.announce)
          hooks.announce(metadata, [entity, databaseEntity], () => original.apply(self, args));
        else original.apply(self, args);
      },
    );
  }
}
