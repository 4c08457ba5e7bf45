import { performance } from 'node:perf_hooks';
import type { Ledger } from '../ledger/ledger';
import { decodeEntry } from '../ledger/ledger-record';
import { successor, transition } from '../state/key-rules';
import type { SealedKeyIds } from '../state/sealed-key-ids';
import { readSoundRecords } from '../store/damage';
import { encodeRecord } from '../store/key-record';
import { type StoreClient, untilSettled } from '../store/store-client';
import type { ListenerNames } from './listener-names';
import type { ProgressRows } from './progress-rows';

/** Running instances need seconds. A database that is closed for longer is searched whole instead. */
const KEPT_FOR_MS = 60 * 60 * 1000;
const FORGETS_EVERY_MS = 60 * 1000;
const MOST_RECORDS_AT_ONCE = 5000;
const FORGETTING = 'forgetting key ids';

/** Finds the key ids that ledger records are about, and takes them out of the key records once no work needs them. */
export class ErasedKeyIds {
  private forgetsAt = 0;

  constructor(
    private readonly client: StoreClient,
    private readonly sealed: SealedKeyIds,
    private readonly ledger: Ledger,
    private readonly progress: ProgressRows,
    private readonly listeners: ListenerNames,
  ) {}

  /** The key ids that the ledger records in this range destroyed keys of, or `undefined` if not all of them can be told. */
  async between(after: number, through: number): Promise<string[] | undefined> {
    if (through - after > MOST_RECORDS_AT_ONCE) return undefined;
    const addresses = new Set<string>();
    let sequence = after;
    for await (const entry of this.ledger.entries(after)) {
      const record = decodeEntry(entry);
      if (record?.sequence !== ++sequence) return undefined;
      if (record.kind === 'erasure' || record.kind === 'expiry')
        for (const { digest } of record.keys) addresses.add(digest);
      if (sequence === through) break;
    }
    if (sequence < through) return undefined;
    const records = await readSoundRecords(this.client, [...addresses], new Map());
    const keyIds = [...records.values()].flatMap((record) => this.sealed.open(record) ?? []);
    return keyIds.length === addresses.size ? keyIds : undefined;
  }

  /** Takes the key ids out of the records whose last change is old enough, and has been heard by every named listener. It does nothing if it has just run. */
  async forgetOld(): Promise<void> {
    if (performance.now() < this.forgetsAt) return;
    this.forgetsAt = performance.now() + FORGETS_EVERY_MS;
    const after = await this.progress.read(FORGETTING);
    const heardThrough = await this.listeners.leastProgress();
    const lastChanges = new Map<string, number>();
    let through = after;
    for await (const entry of this.ledger.entries(after, 4)) {
      const record = decodeEntry(entry);
      if (entry.sequence > heardThrough) break;
      if (record && Date.now() - Date.parse(record.at) < KEPT_FOR_MS) break;
      // New retention keys are many, and keep their key ids until they expire.
      if (record?.kind !== 'new-key')
        for (const { digest } of record?.keys ?? []) lastChanges.set(digest, entry.sequence);
      through = entry.sequence;
      if (through - after < MOST_RECORDS_AT_ONCE) continue;
      this.forgetsAt = 0;
      break;
    }
    if (through === after) return;
    await this.forget(lastChanges);
    await this.progress.advance(FORGETTING, through);
  }

  private async forget(lastChanges: ReadonlyMap<string, number>): Promise<void> {
    let left = [...lastChanges.keys()];
    await untilSettled('forget key ids', async () => {
      const contested: string[] = [];
      for (const record of (await readSoundRecords(this.client, left, new Map())).values()) {
        // A later change needs the key id, and its own ledger record will lead here again.
        if ((record.sealedAfter ?? 0) >= (lastChanges.get(record.address) as number)) continue;
        const state = transition(record, { kind: 'forget key id' });
        const row = state && encodeRecord(successor(record.address, record, state));
        if (row && !(await this.client.call('replace', (store) => store.replace(row))))
          contested.push(row.address);
      }
      left = contested;
      return left.length === 0 || undefined;
    });
  }
}
