import { chunksOf } from '../../../support/values';
import { isIntact, type LedgerRecord } from '../ledger/ledger-record';
import type { StoreHeader } from '../state/store-header';
import { readSoundRecords } from '../store/damage';
import type { KeyRecord } from '../store/key-record';
import type { StoreClient } from '../store/store-client';
import type { ProgressRows } from './progress-rows';

const READS_AT_ONCE = 8;

/**
 * A replay goes through the ledger in order, so a subject who came back is erased again for a while, or for long if
 * the replay is cut short. Any instance might delete their new rows meanwhile. So a replay first notes in the key
 * store the epoch that each such key will reach.
 */
export class KnownReinstatements {
  constructor(
    private readonly client: StoreClient,
    private readonly header: StoreHeader,
    private readonly progress: ProgressRows,
  ) {}

  /** Reads all records and notes the reinstatements. The result gives them again, and fails where the source did. */
  async noteAmong(source: AsyncIterable<unknown> | Iterable<unknown>): Promise<Iterable<unknown>> {
    const records: unknown[] = [];
    const failures: unknown[] = [];
    try {
      for await (const record of source) records.push(record);
    } catch (error) {
      failures.push(error);
    }
    const keys = records.filter((record) => this.isOwnReinstatement(record)).flatMap((record) => record.keys);
    const present = await readSoundRecords(
      this.client,
      [...new Set(keys.map(({ digest }) => digest))],
      new Map(),
    );
    for (const { digest, epoch } of keys)
      if ((present.get(digest)?.epoch ?? 0) < epoch) await this.progress.advance(workOf(digest), epoch);
    return thenFail(records, failures);
  }

  /** The tombstones that no reinstatement is known to follow. */
  async withoutOvertaken(tombstones: readonly KeyRecord[]): Promise<KeyRecord[]> {
    const epochs: number[] = [];
    for (const some of chunksOf(tombstones, READS_AT_ONCE))
      epochs.push(...(await Promise.all(some.map(({ address }) => this.progress.read(workOf(address))))));
    return tombstones.filter(({ epoch }, at) => epoch >= epochs[at]);
  }

  private isOwnReinstatement(record: unknown): record is LedgerRecord {
    const { kind, store } = Object(record) as Partial<LedgerRecord>;
    return kind === 'reinstatement' && store === this.header.fields.id && isIntact(record);
  }
}

function workOf(address: string): string {
  return `reinstating ${address}`;
}

function* thenFail(records: readonly unknown[], failures: readonly unknown[]): Generator<unknown> {
  yield* records;
  if (failures.length > 0) throw failures[0];
}
