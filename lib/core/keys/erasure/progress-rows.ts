import type { StoreHeader } from '../state/store-header';
import { PROGRESS_ADDRESS_START } from '../store/key-record';
import type { StoredKey } from '../store/key-store';
import type { StoreClient } from '../store/store-client';
import { writeWorkRow } from '../store/work-row';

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
    await writeWorkRow(this.client, address, present, { doneThrough: sequence });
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
