import {
  DataException,
  ErrorCode,
  GdprException,
  SubjectErasedException,
  SubjectHeldException,
} from '../../exceptions';
import {
  type AnyLedgerKey,
  type AnyLedgerRecord,
  type ErasureOutcome,
  type LedgerEvent,
  ledgerKeyOf,
} from '../ledger/ledger-record';
import { isTombstone, type KeyRecord, newGenerationIds, type SealedKeyId } from '../store/key-record';
import type { StoreClient } from '../store/store-client';
import type { Planner, StoredChange } from './change-queue';
import { type DataKeyFactory, newGenerationsAt } from './data-key-factory';
import type { Freshness } from './freshness';
import type { KeyLayout } from './key-layout';
import { type KeyEvent, type NewGeneration, type RecordState, successor, UNMADE } from './key-rules';
import type { RecordWriter } from './record-writer';
import type { Rewrapper } from './rewrapper';
import type { Staleness } from './staleness';
import { isStandingKind } from './standing-rules';
import { loneStamp } from './write-stamps';

/** A key to erase. */
export interface ErasureTarget {
  readonly address: string;
  readonly prefixLength?: number;
  /** Called once the header has been read, since that says whether the key id is needed. */
  readonly sealKeyId: (hasOne: boolean) => SealedKeyId | undefined;
}

/** Looks at the records that an erasure is about to change, and at more, and throws to stop it. */
export interface ErasureGuard {
  readonly addresses: readonly string[];
  check(records: ReadonlyMap<string, KeyRecord>): void;
}

/** Erases, reinstates and rotates keys, and erases them again after a restore. `transition` has the rules. */
export class KeyLifecycle {
  constructor(
    private readonly client: StoreClient,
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
  ): Promise<AnyLedgerRecord> {
    this.freshness.requireNoSuspension();
    const outcomes = new Map<string, ErasureOutcome>();
    const addresses = new Set([...targets.map(({ address }) => address), ...(guard?.addresses ?? [])]);
    const stored = await this.writer.write([...addresses], async (present) => {
      guard?.check(present);
      const hasDates = targets.some(({ address }) => present.get(address)?.standing);
      const now = hasDates ? await this.client.now() : undefined;
      const placeholders = newGenerationIds(targets.length);
      const records = targets.map(({ address, prefixLength, sealKeyId }, index) => {
        const record = present.get(address);
        // A tombstone met on a later attempt may be this call's own.
        if (!isTombstone(record))
          outcomes.set(address, record && !record.standing?.isKeyless ? 'destroyed' : 'never-existed');
        const sealed = sealKeyId(record?.sealedKeyId !== undefined);
        const state = this.layout.transition(record, {
          kind: 'erase',
          placeholder: placeholders[index],
          prefixLength,
          sealed,
          now,
        });
        if (!state)
          throw [...outcomes.keys()].some((seen) => isTombstone(present.get(seen))) ? heldHalfway() : held();
        return successor(address, record, state);
      });
      const keys = records.map((record) =>
        ledgerKeyOf(record, outcomes.get(record.address) ?? 'already-erased'),
      );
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
      const verdict = this.layout.access(record, 'rebuild');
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

  async logAccess(reason: string | undefined): Promise<void> {
    this.freshness.requireNoSuspension();
    await this.writer.write([], () => ({
      records: [],
      event: { kind: 'access', at: new Date().toISOString(), reason, keys: [] },
    }));
  }

  /** Applies an exported record to a restored store. Returns whether any key changed. */
  async replay(original: AnyLedgerRecord): Promise<boolean> {
    let hasChanged = false;
    const addresses = original.keys.map(({ digest }) => digest);
    await this.write(addresses, async (present, head) => {
      const records: KeyRecord[] = [];
      for (const key of original.kind === 'new-key' ? [] : original.keys) {
        const record = present.get(key.digest);
        const next = await this.replayed(original, key, record);
        hasChanged ||= next !== undefined;
        // An earlier replay may have been cut short, so the store is made to destroy the old bodies again.
        const state = next ?? (isTombstone(record) || original.kind === 'expiry' ? record : undefined);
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
    { kind, reason }: AnyLedgerRecord,
    { digest, epoch, destroyed, until, changedAt = 0 }: AnyLedgerKey,
    record: KeyRecord | undefined,
  ): Promise<RecordState | undefined> {
    if (isStandingKind(kind)) {
      const time = until === undefined ? undefined : Date.parse(until);
      return this.layout.transition(record, { kind, reason, until: time, changedAt, epoch });
    }
    if (kind === 'erasure' || kind === 'expiry')
      return this.layout.transition(record, { kind: `replay ${kind}`, epoch, destroyed });
    if (kind !== 'reinstatement') return undefined;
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
        event: { kind: recordedAs, at: new Date().toISOString(), keys: [ledgerKeyOf(next)] },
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
    await this.rewrapper.catchUpAfter(async () => (await this.writer.write(addresses, plan))?.records ?? []);
  }
}

function held(): SubjectHeldException {
  return new SubjectHeldException(
    'The subject is under a hold, so nothing was erased. statusOf lists the holds. Release them, or call ' +
      'scheduleErasure, which waits for the last one.',
  );
}

/** In a store with no commit, a subject's keys go one at a time. */
function heldHalfway(): GdprException {
  return new GdprException(
    ErrorCode.ErasureIncomplete,
    `A hold was placed while the erasure was under way, so only some of the subject's keys are destroyed. ` +
      'previewErasure says which. Erase again once the hold is released.',
  );
}
