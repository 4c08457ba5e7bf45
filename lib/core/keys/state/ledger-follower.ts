import { headOf, isSameRecord } from '../ledger/ledger';
import { decodeEntry } from '../ledger/ledger-record';
import type { StoredLedgerEntry } from '../store/key-store';
import type { StoreClient } from '../store/store-client';
import type { Invalidator, StoreView } from './store-view';

/** An instance that is further behind than this drops its cache instead. */
const MOST_PAGES = 4;

/** Brings the view to the end of the ledger. Sequence numbers have no gaps, so no change can be passed over. */
export class LedgerFollower {
  constructor(
    private readonly client: StoreClient,
    private readonly view: StoreView,
    private readonly cache: Invalidator,
  ) {}

  /** Throws if the ledger no longer has what the view has seen of it. */
  async follow(): Promise<void> {
    const { client, view } = this;
    for (let page = 0; page < MOST_PAGES; page++) {
      const { lastRead, head } = view;
      const from = lastRead?.sequence ?? 1;
      const seen = head?.sequence ?? 0;
      const limit = seen - from + 1 + client.batchSize;
      const entries = await client.call('read the ledger', (store) => store.readLedger(from, limit));
      for (const known of [lastRead, head]) {
        const entry = entries.find(({ sequence }) => sequence === known?.sequence);
        if (known && !(entry && isSameRecord(headOf(entry), known)))
          throw view.diverge(`it has lost ledger record ${known.sequence}`);
      }
      const added = entries.filter(({ sequence }) => sequence > seen);
      if (added.length > 0) this.apply(added, seen);
      view.lastRead = entries.length > 0 ? headOf(entries[entries.length - 1]) : undefined;
      if (entries.length < limit) return;
    }
    await this.skipToEnd();
  }

  async skipToEnd(): Promise<void> {
    const entry = await this.client.call('read the ledger', (store) => store.lastLedgerEntry());
    if (entry && entry.sequence > (this.view.head?.sequence ?? 0)) {
      this.view.advanceLedger((this.view.lastRead = headOf(entry)), []);
    }
    this.cache.invalidateAll();
  }

  private apply(entries: readonly StoredLedgerEntry[], after: number): void {
    const head = headOf(entries[entries.length - 1]);
    const records = entries.flatMap((entry) => decodeEntry(entry) ?? []);
    this.view.advanceLedger(head, records);
    // A record that is missing or unreadable may have changed any key.
    if (records.length < head.sequence - after) this.cache.invalidateAll();
    else for (const { keys } of records) for (const { digest } of keys) this.cache.invalidate(digest);
  }
}
