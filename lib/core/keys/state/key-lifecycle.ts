import { DataException, ErrorCode, SubjectErasedException } from '../../exceptions';
import type { ErasureOutcome, LedgerEvent, LedgerKey, LedgerRecord } from '../ledger/ledger-record';
import { isTombstone, type KeyRecord, newGenerationIds } from '../store/key-record';
import type { Planner, StoredChange } from './change-queue';
import { type DataKeyFactory, newGenerationsAt } from './data-key-factory';
import type { Freshness } from './freshness';
import type { KeyLayout } from './key-layout';
import { type KeyEvent, type NewGeneration, type RecordState, successor } from './key-rules';
import type { RecordWriter } from './record-writer';
import type { Rewrapper } from './rewrapper';
import type { Staleness } from './staleness';
import { loneStamp } from './write-stamps';

/** A key to erase. */
export interface ErasureTarget {
  readonly address: string;
  readonly prefixLength?: number;
  /** Called once the header has been read, since that says whether the key id is needed. */
  readonly sealKeyId: () => string | undefined;
}

/** Looks at the records that an erasure is about to change, and at more, and throws to stop it. */
export interface ErasureGuard {
  readonly addresses: readonly string[];
  check(records: ReadonlyMap<string, KeyRecord>): void;
}

/** Stands in for a generation while asking whether an event applies, since making one may take an HSM. */
const UNMADE: NewGeneration = { generation: { id: '' }, stamp: '' };

/** Erases, reinstates and rotates keys, and erases them again after a restore. `transition` has the rules. */
export class KeyLifecycle {
  constructor(
    private readonly layout: KeyLayout,
    private readonly writer: RecordWriter,
    private readonly freshness: Freshness,
    private readonly staleness: Staleness,
    private readonly rewrapper: Rewrapper,
    private readonly keyFactory: DataKeyFactory,
    private readonly keyBytes: number,
  ) {}

  /** Always writes the tombstones and a ledger record, so that calling again completes an erasure that was cut short. */
  async erase(
    targets: readonly ErasureTarget[],
    reason: string | undefined,
    guard?: ErasureGuard,
  ): Promise<LedgerRecord> {
    this.freshness.requireNoSuspension();
    const outcomes = new Map<string, ErasureOutcome>();
    const addresses = new Set([...targets.map(({ address }) => address), ...(guard?.addresses ?? [])]);
    const stored = await this.writer.write([...addresses], (present) => {
      guard?.check(present);
      const placeholders = newGenerationIds(targets.length);
      const records = targets.map(({ address, prefixLength, sealKeyId }, index) => {
        const record = present.get(address);
        // A tombstone met on a later attempt may be this call's own.
        if (!isTombstone(record)) outcomes.set(address, record ? 'destroyed' : 'never-existed');
        const sealedKeyId = sealKeyId();
        const event = { kind: 'erase', placeholder: placeholders[index], prefixLength, sealedKeyId } as const;
        return successor(address, record, this.layout.transition(record, event) as RecordState);
      });
      const keys = records.map((record) => ({
        ...ledgerKey(record),
        outcome: outcomes.get(record.address) ?? 'already-erased',
      }));
      return { records, event: { kind: 'erasure', at: new Date().toISOString(), reason, keys } };
    });
    return (stored as StoredChange).entry;
  }

  async reinstate(address: string): Promise<void> {
    let wasEverErased = false;
    await this.addGeneration(address, 'reinstate', 'reinstatement', (record) => {
      wasEverErased = Boolean(record?.destroyed.length);
    });
    // Until then another instance may still write with the destroyed key.
    if (wasEverErased) await this.staleness.untilEveryoneKnows();
  }

  async rotate(address: string): Promise<void> {
    await this.addGeneration(address, 'rotate', 'rotation', (record) => {
      const verdict = this.layout.access(record, 'write');
      if (verdict === 'missing') {
        throw new DataException(
          ErrorCode.KeyNotFound,
          'There is no key to rotate. Check the key id, with its prefix.',
        );
      }
      if (verdict === 'erased')
        throw new SubjectErasedException('An erased key cannot be rotated. Call reinstate first.');
    });
  }

  /** Applies an exported record to a restored store. Returns whether any key changed. */
  async replay(original: LedgerRecord): Promise<boolean> {
    let hasChanged = false;
    const addresses = original.keys.map(({ digest }) => digest);
    await this.write(addresses, async (present, head) => {
      const records: KeyRecord[] = [];
      for (const key of original.keys) {
        const record = present.get(key.digest);
        const next = await this.replayed(original.kind, key, record);
        hasChanged ||= next !== undefined;
        // An earlier replay may have been cut short, so the store is made to destroy the old bodies again.
        const state = next ?? (isTombstone(record) ? record : undefined);
        if (state) records.push(successor(key.digest, record, state));
      }
      if (!hasChanged && original.previous !== (head?.hash ?? '')) return undefined;
      return {
        records,
        original,
        event: { ...original, at: new Date().toISOString(), replayOf: original.hash },
      };
    });
    return hasChanged;
  }

  private async replayed(
    kind: LedgerRecord['kind'],
    { digest, epoch, destroyed }: LedgerKey,
    record: KeyRecord | undefined,
  ): Promise<RecordState | undefined> {
    if (kind === 'rotation') return undefined;
    if (kind === 'erasure')
      return this.layout.transition(record, { kind: 'replay erasure', epoch, destroyed });
    return this.withNewGeneration(digest, record, (made) => ({
      kind: 'replay reinstatement',
      epoch,
      destroyed,
      ...made,
    }));
  }

  private async addGeneration(
    address: string,
    kind: 'rotate' | 'reinstate',
    recordedAs: LedgerEvent['kind'],
    inspect: (record: KeyRecord | undefined) => void,
  ): Promise<void> {
    this.freshness.requireNoSuspension();
    await this.write([address], async (present) => {
      const record = present.get(address);
      inspect(record);
      const state = await this.withNewGeneration(address, record, (made) => ({ kind, ...made }));
      if (!state) return undefined;
      const next = successor(address, record, state);
      return {
        records: [next],
        event: { kind: recordedAs, at: new Date().toISOString(), keys: [ledgerKey(next)] },
      };
    });
  }

  private async withNewGeneration(
    address: string,
    record: KeyRecord | undefined,
    eventWith: (made: NewGeneration) => KeyEvent,
  ): Promise<RecordState | undefined> {
    if (!this.layout.transition(record, eventWith(UNMADE))) return undefined;
    const [{ generation }] = await this.keyFactory.generate(newGenerationsAt([address]), this.keyBytes);
    return this.layout.transition(record, eventWith({ generation, stamp: loneStamp() }));
  }

  /** For changes that may store a key, which a rewrap may meanwhile have passed. */
  private async write(addresses: readonly string[], plan: Planner): Promise<void> {
    const stored = await this.writer.write(addresses, plan);
    if (stored) await this.rewrapper.catchUp(stored.records);
  }
}

function ledgerKey({ address, epoch, destroyed }: KeyRecord): LedgerKey {
  return { digest: address, epoch, destroyed };
}
