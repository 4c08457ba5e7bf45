import pLimit from 'p-limit';
import type { Ledger } from '../ledger/ledger';
import {
  chain,
  encodeEntry,
  type LedgerEvent,
  type LedgerKey,
  type LedgerRecord,
} from '../ledger/ledger-record';
import { encodeRecord, type KeyRecord } from '../store/key-record';
import type { StoredKey } from '../store/key-store';
import { type StoreClient, untilSettled } from '../store/store-client';
import type { StoreHeader } from './store-header';

/** The key cache, as seen by those who learn that a key has changed. */
export interface Invalidator {
  invalidate(address: string, destroyed?: LedgerKey['destroyed']): void;
  invalidateAll(): void;
}

/** What a record should become. */
export type RecordState = Pick<KeyRecord, 'epoch' | 'keys' | 'destroyed'>;

export interface Change {
  /** By address. Records that are left out stay as they are. */
  readonly states: ReadonlyMap<string, RecordState>;
  readonly event: LedgerEvent;
  /** An exported record, which is appended as it was if it still fits on the end of the ledger. */
  readonly original?: LedgerRecord;
}

type Planner = (records: ReadonlyMap<string, KeyRecord>) => Promise<Change | undefined> | Change | undefined;

/** Changes key records and appends the ledger record that tells every other instance so. */
export class RecordWriter {
  // Writers in one process would only take sequence numbers from each other.
  private readonly oneAtATime = pLimit(1);

  constructor(
    private readonly client: StoreClient,
    private readonly header: StoreHeader,
    private readonly ledger: Ledger,
    private readonly cache: Invalidator,
    private readonly afterStoring: (records: readonly KeyRecord[]) => Promise<void>,
  ) {}

  /** `plan` sees the present records, and is asked again if another writer changes them first. */
  write(addresses: readonly string[], plan: Planner): Promise<LedgerRecord | null> {
    return this.oneAtATime(() =>
      untilSettled('record the change', async () => {
        await this.header.refresh();
        const records = await this.client.readRecords(addresses);
        const change = await plan(records);
        if (!change) return null;
        const next = [...change.states].map(([address, state]) => ({
          ...state,
          address,
          revision: (records.get(address)?.revision ?? 0) + 1,
        }));
        try {
          const appended = await this.apply(change, next.map(encodeRecord));
          if (!appended) return undefined;
          // In the Axon layout an id follows from the key, and the Java side may put a key back.
          const remembers = this.client.store.layout !== 'axon';
          for (const { address, destroyed } of remembers ? next : [])
            this.cache.invalidate(address, destroyed);
          if (next.some(({ keys }) => keys.length > 0)) await this.afterStoring(next);
          return appended;
        } finally {
          // Also after a failure, which may have come after the store took the change.
          for (const address of addresses) this.cache.invalidate(address);
        }
      }),
    );
  }

  private async apply(change: Change, rows: readonly StoredKey[]): Promise<LedgerRecord | undefined> {
    if (this.client.store.commit) {
      const record = await this.nextRecord(change);
      return (await this.client.call('commit', (store) => store.commit?.(rows, encodeEntry(record))))
        ? record
        : undefined;
    }
    // The keys go first: an instance that reads the ledger record must find them changed.
    for (const row of rows) {
      const isStored = await this.client.call('replace', (store) =>
        row.revision === 1 ? store.create([row]) : store.replace(row),
      );
      if (!isStored && (await this.client.readRow(row.address))?.body !== row.body) return undefined;
    }
    for (const { address } of rows) this.cache.invalidate(address);
    return untilSettled('append to the ledger', async () => {
      const record = await this.nextRecord(change);
      return (await this.client.call('append', (store) => store.appendLedger(encodeEntry(record))))
        ? record
        : undefined;
    });
  }

  private async nextRecord({ event, original }: Change): Promise<LedgerRecord> {
    const head = await this.ledger.head();
    const { id } = this.header.fields;
    return chain(id, head, original?.previous === (head?.hash ?? '') ? original : event);
  }
}
