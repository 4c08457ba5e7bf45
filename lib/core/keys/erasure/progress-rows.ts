import type { StoreHeader } from '../state/store-header';
import { PROGRESS_ADDRESS_START, RECORD_VERSION } from '../store/key-record';
import type { StoredKey } from '../store/key-store';
import type { StoreClient } from '../store/store-client';

/** Notes in the key store up to which ledger record some work has been done, so that any instance can go on with it. */
export class ProgressRows {
  constructor(
    private readonly client: StoreClient,
    private readonly header: StoreHeader,
  ) {}

  async read(work: string): Promise<number> {
    return sequenceIn(await this.client.readRow(this.addressOf(work)));
  }

  /** If another instance writes first, at worst some work is done twice. */
  async advance(work: string, sequence: number): Promise<void> {
    const address = this.addressOf(work);
    const present = await this.client.readRow(address);
    if (sequenceIn(present) >= sequence) return;
    // Older releases take every row but the header for a key record, so this one looks like a tombstone.
    const body = {
      v: RECORD_VERSION,
      epoch: 0,
      keys: [],
      destroyed: ['0'.repeat(12)],
      doneThrough: sequence,
    };
    const row = { address, revision: (present?.revision ?? 0) + 1, body: JSON.stringify(body) };
    await this.client.call('replace', (store) => (present ? store.replace(row) : store.create([row])));
  }

  private addressOf(work: string): string {
    return (
      PROGRESS_ADDRESS_START + (this.header.deriveKey(`progress:${work}`) as Buffer).toString('hex', 0, 14)
    );
  }
}

/** A damaged row counts as no progress, and is overwritten. */
function sequenceIn(row: StoredKey | undefined): number {
  return Number(/"doneThrough":(\d+)/.exec(row?.body ?? '')?.[1] ?? 0);
}
