import type { Ledger } from '../ledger/ledger';
import { type AnyLedgerKey, decodeEntry, type LedgerHead, ledgerKeyOf } from '../ledger/ledger-record';
import { type KeyRecord, newGenerationIds } from '../store/key-record';
import type { SweepMark } from '../store/standing';
import type { AgendaEntry } from './agenda-rows';
import type { Change, StoredChange } from './change-queue';
import { access, type RecordState, successor, transition } from './key-rules';
import type { RecordWriter } from './record-writer';
import type { SealedKeyIds } from './sealed-key-ids';

type Records = ReadonlyMap<string, KeyRecord>;

/** What a sweep does to one record, or did before it was cut short. */
interface Step {
  readonly before: KeyRecord;
  readonly state: RecordState;
  readonly mark: SweepMark;
}

/** What an entry of the agenda comes to. `'unsure'` means that only the ledger can tell if a sweep finished it. */
export type Verdict = 'due' | 'held' | 'unsure' | 'done';

/** Carries out scheduled erasures and ends retention periods, each exactly once, however many instances try. */
export class DueWork {
  constructor(
    private readonly writer: RecordWriter,
    private readonly ledger: Ledger,
    private readonly keyIds: SealedKeyIds,
  ) {}

  verdictOn({ kind, addresses }: AgendaEntry, present: Records, now: number): Verdict {
    const records = addresses.flatMap((address) => present.get(address) ?? []);
    if (!records.some((record) => isDue(kind, record, records, now)))
      return records.some(({ standing }) => standing?.swept?.[kind]) ? 'unsure' : 'done';
    // As with `eraseSubject`, a hold on one of the keys keeps them all.
    return records.some((record) => access(record, 'erase', undefined, now) === 'held') ? 'held' : 'due';
  }

  /** Gives `undefined` if there was nothing to do, or another instance did it. */
  async carryOut(entry: AgendaEntry, now: number): Promise<StoredChange | 'held' | undefined> {
    let verdict: Verdict | undefined;
    const stored = await this.writer.write(entry.addresses, (present, head) => {
      verdict = this.verdictOn(entry, present, now);
      return verdict === 'held' ? undefined : this.plan(entry, present, head, now);
    });
    return verdict === 'held' ? verdict : stored;
  }

  private async plan(
    { kind, addresses }: AgendaEntry,
    present: Records,
    head: LedgerHead | undefined,
    now: number,
  ): Promise<Change | undefined> {
    const records = addresses.flatMap((address) => present.get(address) ?? []);
    const steps: Step[] = [];
    for (const before of records) {
      const mark = before.standing?.swept?.[kind];
      if (isDue(kind, before, records, now)) steps.push(this.stepFor(kind, before, head, now));
      // Storing the row again also makes the store destroy what is left of the old one.
      else if (mark && !(await this.isRecorded(kind, before.address, mark)))
        steps.push({ before, state: before, mark });
    }
    if (steps.length === 0) return undefined;
    const { isAtomic } = this.writer;
    const next = steps.map(({ before, state, mark }) => {
      const standing = { ...state.standing, swept: { ...state.standing?.swept, [kind]: mark } };
      return successor(before.address, before, isAtomic ? state : { ...state, standing });
    });
    const keys = steps.map((step, index) => keyOf(kind, step, next[index]));
    const isNeedless = async (): Promise<boolean> => {
      for (const { before, mark } of steps)
        if (!(await this.isRecorded(kind, before.address, mark))) return false;
      return true;
    };
    const event = { kind, at: new Date().toISOString(), reason: steps[0].mark.erasure?.reason, keys };
    return { records: next, event, isNeedless };
  }

  private stepFor(
    kind: AgendaEntry['kind'],
    before: KeyRecord,
    head: LedgerHead | undefined,
    now: number,
  ): Step {
    const sealed = this.keyIds.renew(before);
    const state = transition(
      before,
      kind === 'erasure'
        ? { kind: 'erase', placeholder: newGenerationIds(1)[0], now, sealed }
        : { kind: 'expire', now, sealed },
    ) as RecordState;
    const { erasure, isKeyless: wasKeyless } = before.standing ?? {};
    const mark = { after: head?.sequence ?? 0, destroyed: state.destroyed.length };
    if (kind === 'erasure') return { before, state, mark: { ...mark, erasure, wasKeyless } };
    const endedAt = Math.max(...before.keys.flatMap(({ until = Infinity }) => (until <= now ? until : [])));
    return { before, state, mark: { ...mark, endedAt } };
  }

  /** The record follows the mark closely, unless its sweep was cut short, so this seldom reads far. */
  private async isRecorded(kind: AgendaEntry['kind'], address: string, mark: SweepMark): Promise<boolean> {
    const isIt = ({ digest, destroyed }: AnyLedgerKey): boolean =>
      digest === address && destroyed.length >= mark.destroyed;
    for await (const entry of this.ledger.entries(mark.after, 4)) {
      const record = decodeEntry(entry);
      if (record?.kind === kind && record.keys.some(isIt)) return true;
    }
    return false;
  }
}

function isDue(
  kind: AgendaEntry['kind'],
  record: KeyRecord,
  all: readonly KeyRecord[],
  now: number,
): boolean {
  if (kind === 'expiry') return record.keys.some(({ until = Infinity }) => until <= now);
  // Without a commit, a cancellation that has reached one row has won for all of its rows.
  const isCancelled = all.some(({ standing }) => standing?.cancelledWith?.includes(record.address));
  return (record.standing?.erasure?.at ?? Infinity) <= now && !isCancelled;
}

function keyOf(kind: AgendaEntry['kind'], { mark }: Step, next: KeyRecord): AnyLedgerKey {
  if (kind === 'erasure') return ledgerKeyOf(next, mark.wasKeyless ? 'never-existed' : 'destroyed');
  return { ...ledgerKeyOf(next), until: new Date(mark.endedAt as number).toISOString() };
}
