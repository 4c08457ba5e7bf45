import { SubjectErasedException } from '../../exceptions';
import type { AnyLedgerKey } from '../ledger/ledger-record';
import { isTombstone, type KeyRecord } from '../store/key-record';
import type { Agenda } from './agenda';
import type { Change } from './change-queue';
import type { Freshness } from './freshness';
import type { ErasureGuard } from './key-lifecycle';
import { successor, transition } from './key-rules';
import type { RecordWriter } from './record-writer';
import type { SealedKeyIds } from './sealed-key-ids';
import { findsNothingToUndo, lastChangeOf, type StandingChange } from './standing-rules';
import type { StoreHeader } from './store-header';
import type { StoreView } from './store-view';

/** One of a subject's keys. */
export interface StandingTarget {
  readonly keyId: string;
  readonly address: string;
  readonly prefixLength: number;
}

interface Parts {
  readonly view: StoreView;
  readonly header: StoreHeader;
  readonly freshness: Freshness;
  readonly writer: RecordWriter;
  readonly agenda: Agenda;
  readonly keyIds: SealedKeyIds;
}

/** Schedules, cancels, restricts and holds. Each is a compare-and-set on the very rows that a sweep would change. */
export class StandingWriter {
  constructor(private readonly parts: Parts) {}

  /** Gives the records of the targets as they then stand. */
  async change(
    targets: readonly StandingTarget[],
    change: StandingChange,
    guard: ErasureGuard,
  ): Promise<(KeyRecord | undefined)[]> {
    const { freshness, writer } = this.parts;
    freshness.requireNoSuspension();
    await this.prepareFor(change.kind);
    // All writers go through the rows in one order, so that without a commit the first row decides a race.
    const ordered = targets.toSorted((a, b) => (a.address < b.address ? -1 : 1));
    const seenLive = new Set<string>();
    let seen: ReadonlyMap<string, KeyRecord> = new Map();
    const stored = await writer.write(guard.addresses, (present) => {
      guard.check((seen = present));
      if (change.kind === 'hold' || change.kind === 'cancellation') {
        const records = ordered.flatMap(({ address }) => present.get(address) ?? []);
        requireInTime(change.kind, records, seenLive);
      }
      return this.plan(ordered, change, present);
    });
    return targets.map(
      ({ address }) => stored?.records.find((record) => record.address === address) ?? seen.get(address),
    );
  }

  /** Sets up what others go by to learn that such a change may exist. */
  async prepareFor(kind: StandingChange['kind']): Promise<void> {
    const { agenda, header, view } = this.parts;
    if (kind === 'schedule' || kind === 'restriction') await agenda.begin();
    if (kind !== 'restriction' || header.fields.restrictedAfter !== undefined) return;
    const restrictedAfter = view.head?.sequence ?? 0;
    await header.update((fields) => (fields.restrictedAfter === undefined ? { restrictedAfter } : undefined));
  }

  private plan(
    targets: readonly StandingTarget[],
    change: StandingChange,
    present: ReadonlyMap<string, KeyRecord>,
  ): Change | undefined {
    const { writer, keyIds } = this.parts;
    const { kind, reason, until } = change;
    const records: KeyRecord[] = [];
    const keys: AnyLedgerKey[] = [];
    for (const { keyId, address, prefixLength } of targets) {
      const record = present.get(address);
      const lastChange = lastChangeOf(record?.standing, change);
      // Without a commit, an earlier call may have changed the row and never reached the ledger.
      if (findsNothingToUndo(record?.standing, change) && (writer.isAtomic || lastChange === 0)) continue;
      const changedAt = Math.max(Date.now(), lastChange + 1);
      const others = targets.map((target) => target.address).filter((other) => other !== address);
      const needsKeyId = kind === 'schedule' || kind === 'restriction';
      const state = transition(record, {
        ...change,
        changedAt,
        prefixLength,
        sealed: needsKeyId ? keyIds.seal(keyId, address, prefixLength) : undefined,
        cancelledWith: !writer.isAtomic && others.length > 0 ? others : undefined,
      });
      if (!state) continue;
      records.push(successor(address, record, state));
      keys.push({
        digest: address,
        epoch: state.epoch,
        destroyed: [],
        changedAt,
        ...(until !== undefined && { until: new Date(until).toISOString() }),
      });
    }
    if (records.length === 0) return undefined;
    return { records, event: { kind, at: new Date().toISOString(), reason, keys } };
  }
}

/** A hold or a cancellation that came after the erasure must not look as if it had stopped it. */
function requireInTime(
  kind: 'hold' | 'cancellation',
  records: readonly KeyRecord[],
  seenLive: Set<string>,
): void {
  const erased = records.filter(isTombstone);
  const live = records.filter((record) => !isTombstone(record));
  const isHalfDone = ({ address, standing }: KeyRecord): boolean => {
    const sweptAt = standing?.swept?.erasure?.erasure?.at;
    return (
      seenLive.has(address) ||
      live.some((other) => sweptAt !== undefined && other.standing?.erasure?.at === sweptAt)
    );
  };
  const hasKeysToHold = kind === 'hold' && erased.some(({ keys }) => keys.length > 0);
  if ((erased.length > 0 && live.length === 0 && !hasKeysToHold) || erased.some(isHalfDone)) {
    throw new SubjectErasedException(
      `The ${kind} came too late: the subject has been erased. Call reinstate if new data is to be written.`,
    );
  }
  for (const { address } of live) seenLive.add(address);
}
