import { setTimeout as sleep } from 'node:timers/promises';
import { DataException, ErrorCode, SubjectErasedException } from '../../exceptions';
import type { Ledger } from '../ledger/ledger';
import type { ErasureOutcome, LedgerEvent, LedgerKey, LedgerRecord } from '../ledger/ledger-record';
import { isTombstone, type KeyRecord, newGenerationIds, type StoredGeneration } from '../store/key-record';
import { type DataKeyFactory, newGenerationsAt } from './data-key-factory';
import type { RecordState, RecordWriter } from './record-writer';
import type { StoreHeader } from './store-header';

/** The rules by which a key is erased, reinstated, rotated, and erased again after a restore. */
export class KeyLifecycle {
  constructor(
    private readonly writer: RecordWriter,
    private readonly header: StoreHeader,
    private readonly ledger: Ledger,
    private readonly keyFactory: DataKeyFactory,
    private readonly keyBytes: number,
  ) {}

  /** Always writes the tombstones and a ledger record, so that calling again completes an erasure that was cut short. */
  async erase(addresses: readonly string[], reason: string | undefined): Promise<LedgerRecord> {
    const outcomes = new Map<string, ErasureOutcome>();
    return (await this.writer.write(addresses, (records) => {
      const states = new Map<string, RecordState>();
      const keys = addresses.map((address): LedgerKey => {
        const present = records.get(address);
        // A tombstone met on a later attempt may be this call's own.
        if (!present) outcomes.set(address, 'never-existed');
        else if (!isTombstone(present)) outcomes.set(address, 'destroyed');
        const state = tombstoneOf(present, 0, present ? [] : newGenerationIds(1));
        states.set(address, state);
        return { ...ledgerKey(address, state), outcome: outcomes.get(address) ?? 'already-erased' };
      });
      return { states, event: { kind: 'erasure', at: new Date().toISOString(), reason, keys } };
    })) as LedgerRecord;
  }

  async reinstate(address: string): Promise<void> {
    let wasEverErased = false;
    await this.addGeneration(address, 'reinstatement', (present) => {
      wasEverErased = Boolean(present?.destroyed.length);
      return present && isTombstone(present) ? { ...present, epoch: present.epoch + 1 } : undefined;
    });
    // Until then another instance may still write with the destroyed key.
    if (wasEverErased) await this.untilEveryoneKnows();
  }

  async rotate(address: string): Promise<void> {
    await this.addGeneration(address, 'rotation', (present) => {
      if (!present) {
        throw new DataException(
          ErrorCode.KeyNotFound,
          'There is no key to rotate. Check the key id, with its prefix.',
        );
      }
      if (isTombstone(present))
        throw new SubjectErasedException('An erased key cannot be rotated. Call reinstate first.');
      return present;
    });
  }

  /** Applies an exported record to a restored store. Returns whether any key changed. */
  async replay(original: LedgerRecord): Promise<boolean> {
    let hasChanged = false;
    const addresses = original.keys.map(({ digest }) => digest);
    await this.writer.write(addresses, async (records) => {
      const states = new Map<string, RecordState>();
      for (const key of original.keys) {
        const state = await this.replayedState(original.kind, key, records.get(key.digest));
        if (state) states.set(key.digest, state);
      }
      hasChanged ||= states.size > 0;
      const fitsOnTheEnd = original.previous === ((await this.ledger.head())?.hash ?? '');
      if (!hasChanged && !fitsOnTheEnd) return undefined;
      // An earlier replay may have been cut short, so the store is made to destroy the old bodies again.
      for (const [address, present] of records)
        if (isTombstone(present) && !states.has(address)) states.set(address, present);
      return {
        states,
        original,
        event: { ...original, at: new Date().toISOString(), replayOf: original.hash },
      };
    });
    return hasChanged;
  }

  /** Waits until no instance can still be using what it cached before now. */
  async untilEveryoneKnows(): Promise<void> {
    const { maxStalenessMs } = this.header.fields;
    // A timer may fire a millisecond early.
    if (maxStalenessMs > 0) await sleep(maxStalenessMs + 2);
  }

  private async replayedState(
    kind: LedgerRecord['kind'],
    key: LedgerKey,
    present: KeyRecord | undefined,
  ): Promise<RecordState | undefined> {
    const isFromLaterLife = present !== undefined && present.epoch > key.epoch;
    if (kind === 'rotation' || isFromLaterLife) return undefined;
    if (kind === 'reinstatement') {
      if (present?.epoch === key.epoch) return undefined;
      return {
        ...tombstoneOf(present, key.epoch, key.destroyed),
        keys: [await this.newGeneration(key.digest)],
      };
    }
    const state = tombstoneOf(present, key.epoch, key.destroyed);
    const isSame =
      isTombstone(present) &&
      present?.epoch === state.epoch &&
      present.destroyed.length === state.destroyed.length;
    return isSame ? undefined : state;
  }

  private async addGeneration(
    address: string,
    kind: LedgerEvent['kind'],
    base: (present: KeyRecord | undefined) => RecordState | undefined,
  ): Promise<void> {
    await this.writer.write([address], async (records) => {
      const before = base(records.get(address));
      if (!before) return undefined;
      const state = { ...before, keys: [...before.keys, await this.newGeneration(address)] };
      const event = { kind, at: new Date().toISOString(), keys: [ledgerKey(address, state)] };
      return { states: new Map([[address, state]]), event };
    });
  }

  private async newGeneration(address: string): Promise<StoredGeneration> {
    return (await this.keyFactory.generate(newGenerationsAt([address]), this.keyBytes))[0].generation;
  }
}

function tombstoneOf(
  present: KeyRecord | undefined,
  epoch: number,
  alsoDestroyed: readonly string[],
): RecordState {
  const destroyed = [
    ...(present?.destroyed ?? []),
    ...(present?.keys.map(({ id }) => id) ?? []),
    ...alsoDestroyed,
  ];
  return { epoch: Math.max(present?.epoch ?? 0, epoch), keys: [], destroyed: [...new Set(destroyed)] };
}

function ledgerKey(digest: string, { epoch, destroyed }: RecordState): LedgerKey {
  return { digest, epoch, destroyed };
}
