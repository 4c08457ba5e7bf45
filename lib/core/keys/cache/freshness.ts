import { performance } from 'node:perf_hooks';
import { changedKeysIn } from '../ledger/ledger-record';
import type { Invalidator } from '../state/record-writer';
import type { StoreHeader } from '../state/store-header';
import type { StoredLedgerEntry } from '../store/key-store';
import type { StoreClient } from '../store/store-client';

/**
 * Makes an erasure elsewhere hold here. The cache may be used only if the ledger was read within
 * `maxStalenessMs`. Its sequence numbers have no gaps, so no change can be passed over.
 */
export class Freshness {
  private readAt = -Infinity;
  private reading?: Promise<void>;
  private seen?: StoredLedgerEntry;

  constructor(
    private readonly client: StoreClient,
    private readonly header: StoreHeader,
    private readonly cache: Invalidator,
    private readonly maxStalenessMs: number,
  ) {}

  async start(): Promise<void> {
    const startedAt = performance.now();
    await this.skipToEnd();
    const { isExclusive, layout } = this.client.store;
    // The Axon layout has no ledger. There each cached key expires instead.
    this.readAt = isExclusive || layout === 'axon' ? Infinity : startedAt;
  }

  isFresh(now: number): boolean {
    return now - this.readAt <= this.maxStalenessMs;
  }

  /** Throws if the store cannot be asked, so that nothing is served from a cache that may be stale. */
  async renew(): Promise<void> {
    const now = performance.now();
    while (!this.isFresh(now))
      await (this.reading ??= this.catchUp().finally(() => (this.reading = undefined)));
  }

  private async catchUp(): Promise<void> {
    const startedAt = performance.now();
    const { seen } = this;
    const { batchSize } = this.client;
    const [entries] = await Promise.all([
      this.client.call('read the ledger', (store) => store.readLedger(seen?.sequence ?? 1, batchSize)),
      this.header.refresh(),
    ]);
    const changed = changedKeysIn(entries.slice(seen ? 1 : 0));
    const wasRestored = seen !== undefined && entries[0]?.body !== seen.body;
    if (wasRestored || !changed || entries.length === batchSize) await this.skipToEnd();
    else {
      for (const { digest, destroyed } of changed) this.cache.invalidate(digest, destroyed);
      this.seen = entries.at(-1);
    }
    this.readAt = startedAt;
  }

  private async skipToEnd(): Promise<void> {
    this.seen = await this.client.call('read the ledger', (store) => store.lastLedgerEntry());
    this.cache.invalidateAll();
  }
}
