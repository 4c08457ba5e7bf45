import type { StoredLedgerEntry } from '../store/key-store';
import type { StoreClient } from '../store/store-client';
import { decodeEntry, invalidRecord, type LedgerHead, type AnyLedgerRecord } from './ledger-record';

const PAGE_SIZE = 500;
const DAMAGED = 'damaged';

/** The result of checking the ledger. */
export interface LedgerVerification {
  readonly valid: boolean;
  /** How many records were found in order. */
  readonly records: number;
  /** The last of those. */
  readonly head?: LedgerHead;
  /** What is wrong, if anything. */
  readonly problem?: string;
}

/** What the next record links to. A damaged record must not stop erasures, so it counts by position. */
export function headOf(entry: StoredLedgerEntry): LedgerHead {
  return { sequence: entry.sequence, hash: decodeEntry(entry)?.hash ?? DAMAGED };
}

/** For two records with one sequence number. Damage is no sign that one was replaced by another. */
export function isSameRecord(a: LedgerHead, b: LedgerHead): boolean {
  return a.hash === b.hash || a.hash === DAMAGED || b.hash === DAMAGED;
}

/** Reads and checks the store's hash chain. */
export class Ledger {
  constructor(private readonly client: StoreClient) {}

  private async head(): Promise<LedgerHead | undefined> {
    const entry = await this.client.call('read the ledger', (store) => store.lastLedgerEntry());
    return entry && headOf(entry);
  }

  async *records(after = 0): AsyncGenerator<AnyLedgerRecord> {
    const end = (await this.head())?.sequence ?? 0;
    let expected = after + 1;
    const broken = (): Error =>
      invalidRecord(
        `Ledger record ${expected} is missing or altered. Pass { after: ${expected} } to go on past it.`,
      );
    for await (const entry of this.entries(after)) {
      const record = entry.sequence === expected ? decodeEntry(entry) : undefined;
      if (!record) throw broken();
      expected++;
      yield record;
    }
    if (expected <= end) throw broken();
  }

  async verify(storeId: string, anchors: readonly LedgerHead[]): Promise<LedgerVerification> {
    const known = await this.head();
    let head: LedgerHead | undefined;
    const result = (problem?: string): LedgerVerification => ({
      valid: problem === undefined,
      records: head?.sequence ?? 0,
      head,
      problem,
    });
    for await (const entry of this.entries(0)) {
      const sequence = (head?.sequence ?? 0) + 1;
      if (entry.sequence !== sequence) return result(`Record ${sequence} has been removed.`);
      const record = decodeEntry(entry);
      if (record?.store !== storeId) return result(`Record ${sequence} has been edited or moved.`);
      if (record.previous !== (head?.hash ?? ''))
        return result(`Record ${sequence} does not follow the one before it.`);
      if (anchors.some((anchor) => anchor.sequence === sequence && anchor.hash !== record.hash)) {
        return result(`Record ${sequence} is not the one that was kept elsewhere.`);
      }
      head = { sequence, hash: record.hash };
    }
    const end = head?.sequence ?? 0;
    if (known && known.sequence > end) return result(`Record ${end + 1} has been removed.`);
    const beyond = anchors.find((anchor) => anchor.sequence > end);
    return result(beyond && `The ledger is cut off after record ${end}, but once had ${beyond.sequence}.`);
  }

  /** A caller that will likely stop early passes a small `firstPage`. The pages then grow. */
  async *entries(after: number, firstPage = PAGE_SIZE): AsyncGenerator<StoredLedgerEntry> {
    for (let from = after + 1, size = firstPage; ; size = Math.min(4 * size, PAGE_SIZE)) {
      const page = await this.client.call('read the ledger', (store) => store.readLedger(from, size));
      yield* page;
      if (page.length < size) return;
      from = page[size - 1].sequence + 1;
    }
  }
}
