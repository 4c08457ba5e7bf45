import type { EntityMetadata, QueryRunner } from 'typeorm';
import type { Row } from './internals';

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
