import { performance } from 'node:perf_hooks';
import { chain, encodeEntry, type AnyLedgerRecord } from '../ledger/ledger-record';
import { type Damage, readSoundRecords } from '../store/damage';
import { encodeRecord, type KeyRecord } from '../store/key-record';
import type { StoreClient } from '../store/store-client';
import {
  type Change,
  ChangeQueue,
  type Planner,
  type StoredChange,
  type WaitingChange,
} from './change-queue';
import type { Freshness } from './freshness';
import type { KeyLayout } from './key-layout';
import type { StoreHeader } from './store-header';
import type { Invalidator, StoreView } from './store-view';
import { Turns } from './turns';

const LARGEST_GROUP = 250;

interface Planned extends Change {
  readonly waiting: WaitingChange;
}

/** One group of changes on its way into the store. */
interface Group {
  /** The changes that have not been refused or found needless. */
  readonly open: Set<WaitingChange>;
  planned: Planned[];
  /** In a store with no commit, the rows go first. Once they are stored, only the ledger record is tried again. */
  areRowsStored: boolean;
}

/** Changes key records and appends the ledger records that tell every other instance so. */
export class RecordWriter {
  private readonly queue: ChangeQueue;
  private readonly turns: Turns;

  constructor(
    private readonly client: StoreClient,
    private readonly view: StoreView,
    private readonly layout: KeyLayout,
    private readonly header: StoreHeader,
    private readonly freshness: Freshness,
    private readonly cache: Invalidator,
    timeoutMs: number,
  ) {
    const groupSize = client.store.commitAll ? Math.min(LARGEST_GROUP, client.batchSize) : 1;
    this.queue = new ChangeQueue(groupSize, timeoutMs, (changes) => this.store(changes));
    this.turns = new Turns(header);
  }

  /** Whether rows and their ledger record are stored in one step. */
  get isAtomic(): boolean {
    return this.client.store.commitAll !== undefined || this.client.store.commit !== undefined;
  }

  /** Gives `undefined` if the plan asked for no change. */
  write(addresses: readonly string[], plan: Planner): Promise<StoredChange | undefined> {
    return this.queue.add(addresses, plan);
  }

  private async store(changes: readonly WaitingChange[]): Promise<void> {
    const group: Group = { open: new Set(changes), planned: [], areRowsStored: false };
    const entries = await this.turns.take(() => this.attempt(group));
    // A receipt says when all instances will know, and one of them may have taken a lease just before the commit.
    if (entries.length > 0 && this.freshness.isWatching) await this.header.refresh();
    group.planned.forEach(({ waiting, records }, index) =>
      waiting.resolve(entries.length > 0 ? { records, entry: entries[index] } : undefined),
    );
  }

  /** Gives `undefined` if another writer came first. */
  private async attempt(group: Group): Promise<AnyLedgerRecord[] | undefined> {
    const addresses = group.areRowsStored ? [] : [...group.open].flatMap((change) => change.addresses);
    const damage: Damage = new Map();
    const present = await this.freshness.checkDuring(readSoundRecords(this.client, addresses, damage));
    if (!this.turns.mayWrite) return undefined;
    if (!group.areRowsStored) group.planned = await this.plan(group.open, present, damage);
    if (group.planned.length === 0) return [];
    const records = group.planned.flatMap((change) => change.records);
    try {
      return await this.send(group, records);
    } finally {
      // Also after a failure, which may have come after the store took the change.
      this.invalidate(records);
    }
  }

  /** A change that is refused, or whose row is damaged, fails alone. */
  private async plan(
    open: Set<WaitingChange>,
    present: ReadonlyMap<string, KeyRecord>,
    damage: Damage,
  ): Promise<Planned[]> {
    const planned: Planned[] = [];
    for (const waiting of open) {
      try {
        const [problem] = waiting.addresses.flatMap((address) => damage.get(address) ?? []);
        if (problem) throw problem;
        const change = await waiting.plan(present, this.view.head);
        if (change) {
          planned.push({ ...change, waiting });
          continue;
        }
        waiting.resolve(undefined);
      } catch (error) {
        waiting.reject(error);
      }
      open.delete(waiting);
    }
    return planned;
  }

  private async send(group: Group, records: readonly KeyRecord[]): Promise<AnyLedgerRecord[] | undefined> {
    const { client, isAtomic: commits } = this;
    const sentAt = performance.now();
    // The keys go first: an instance that reads the ledger record must find them changed.
    if (!commits && !(group.areRowsStored ||= await this.storeRows(records))) return undefined;
    const entries = this.entriesFor(group.planned);
    // Asked once the record has its number, so that a rival's record is either found or takes that number.
    if (!commits && (await group.planned[0].isNeedless?.())) return [];
    const [rows, encoded] = [records.map(encodeRecord), entries.map(encodeEntry)];
    const isStored = await client.call(commits ? 'commit' : 'append', (store) => {
      if (store.commitAll) return store.commitAll(rows, encoded);
      return store.commit ? store.commit(rows, encoded[0]) : store.appendLedger(encoded[0]);
    });
    if (!isStored) return undefined;
    if (commits) this.freshness.accept(records, sentAt);
    if (this.layout.keepsHistory) this.view.advanceLedger(entries[entries.length - 1], entries);
    return entries;
  }

  private async storeRows(records: readonly KeyRecord[]): Promise<boolean> {
    for (const record of records) {
      const row = encodeRecord(record);
      const sentAt = performance.now();
      const isStored = await this.client.call('replace', (store) =>
        row.revision === 1 ? store.create([row]) : store.replace(row),
      );
      if (!isStored && (await this.client.readRow(row.address))?.body !== row.body) return false;
      this.freshness.accept([record], sentAt);
      this.invalidate([record]);
    }
    return true;
  }

  private entriesFor(changes: readonly Change[]): AnyLedgerRecord[] {
    let { head } = this.view;
    return changes.map(({ event, original }) => {
      const entry = chain(
        this.header.fields.id,
        head,
        original?.previous === (head?.hash ?? '') ? original : event,
      );
      head = entry;
      return entry;
    });
  }

  private invalidate(records: readonly KeyRecord[]): void {
    for (const { address } of records) this.cache.invalidate(address);
  }
}
