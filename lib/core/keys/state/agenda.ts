import { performance } from 'node:perf_hooks';
import { batchesOf } from '../../../support/values';
import { warn } from '../../diagnostics';
import { ErrorCode, GdprException } from '../../exceptions';
import type { Ledger } from '../ledger/ledger';
import { decodeEntry } from '../ledger/ledger-record';
import type { StoredLedgerEntry } from '../store/key-store';
import { untilSettled } from '../store/store-client';
import type { AgendaEntry, AgendaRows, PagePlace, StoredIndex } from './agenda-rows';
import type { Freshness } from './freshness';
import type { StoreView } from './store-view';

const HOUR_MS = 60 * 60 * 1000;
const DAY_MS = 24 * HOUR_MS;
const RECORDS_FILED_AT_ONCE = 2000;
/** What is due but must wait is gathered under this day, so that the emptied pages of its own are read no more. */
const WAITING_DAY = -1;

export interface DuePage extends PagePlace {
  readonly entries: readonly AgendaEntry[];
}

/**
 * Finds the work that is due without looking at every subject. Each date reaches the ledger first. A sweep files
 * the new ledger records under their days, and then reads only the days that have come. Pages are written before the
 * index that names them, and an entry goes only when its work is done, so a crash at most repeats a step.
 */
export class Agenda {
  private exists = false;
  private beginning?: Promise<void>;
  private lastLook?: { sequence?: number; at: number };

  constructor(
    private readonly rows: AgendaRows,
    private readonly ledger: Ledger,
    private readonly view: StoreView,
    private readonly freshness: Freshness,
  ) {}

  /** The answer can change only with the ledger, so a store that uses none of this is seldom asked. */
  async isInUse(): Promise<boolean> {
    const look = { sequence: this.view.head?.sequence, at: performance.now() };
    const { lastLook } = this;
    if (this.exists || (lastLook && lastLook.sequence === look.sequence && look.at - lastLook.at < HOUR_MS))
      return this.exists;
    await this.readIndex();
    this.lastLook = look;
    return this.exists;
  }

  /** Call it before a date goes into the ledger. The records before the first need never be read. */
  begin(): Promise<void> {
    this.beginning ??= this.changeIndex((index) => (index.row ? undefined : index)).finally(
      () => (this.beginning = undefined),
    );
    return this.beginning;
  }

  /** Half of a replay may have an erasure that is due, and not yet the cancellation or hold that came after it. */
  setReplaying(isReplaying: boolean): Promise<void> {
    return this.changeIndex((index) => {
      if (!isReplaying && !index.isReplaying) return undefined;
      // The ledger may have been restored to before what was filed.
      const filedThrough = Math.min(index.filedThrough, this.view.head?.sequence ?? 0);
      return { ...index, filedThrough, isReplaying: isReplaying || undefined };
    });
  }

  /** Brings the pages up to the end of the ledger. Gives `undefined` if nothing was ever to become due. */
  async file(): Promise<StoredIndex | undefined> {
    for (;;) {
      const index = await this.readIndex();
      if (index?.isReplaying) throw replayUnfinished();
      if (!index) return undefined;
      const [batch] = await this.unfiled(index);
      if (!batch) return index;
      const filedThrough = batch[batch.length - 1].sequence;
      const days = await this.append(index, batch.flatMap(entriesOf), ({ at }) => dayOf(at));
      const next = { ...index, days, filedThrough };
      if ((await this.rows.writeIndex(next)) && batch.length < RECORDS_FILED_AT_ONCE) return next;
    }
  }

  async *duePages({ days }: StoredIndex, now: number): AsyncGenerator<DuePage> {
    for (const place of duePlaces(days, now))
      yield { ...place, entries: dueAmong(await this.rows.readPage(place), now) };
  }

  /** The entries that are due, in batches, with the first of those that are not filed yet. It writes nothing. */
  async *peek(now: number): AsyncGenerator<readonly AgendaEntry[]> {
    const index = await this.readIndex();
    if (!index) return;
    for (const place of duePlaces(index.days, now)) yield dueAmong(await this.rows.peekPage(place), now);
    for (const batch of await this.unfiled(index)) yield dueAmong(batch.flatMap(entriesOf), now);
  }

  /** Takes the entries off their page. Those that are `waiting` are found again by the next sweep. */
  async settle(page: DuePage, waiting: readonly AgendaEntry[]): Promise<void> {
    const isMoved = page.day !== WAITING_DAY && waiting.length > 0;
    if (isMoved)
      await this.changeIndex(async (index) => ({
        ...index,
        days: await this.append(index, waiting, () => WAITING_DAY),
      }));
    const gone = page.entries.filter((entry) => isMoved || !waiting.includes(entry));
    if (gone.length > 0) await this.rows.remove(page, gone);
  }

  /** Takes the empty pages at the end of each day that has come out of the index. If that fails, the next sweep does. */
  async tidy(now: number): Promise<void> {
    const index = await this.readIndex();
    if (!index) return;
    const days = { ...index.days };
    const due = dueDays(days, now);
    for (const day of due) {
      while (days[day] > 0 && (await this.rows.readPage({ day, number: days[day] - 1 })).length === 0)
        days[day]--;
      if (days[day] === 0) delete days[day];
    }
    if (due.some((day) => days[day] !== index.days[day])) await this.rows.writeIndex({ ...index, days });
  }

  private async readIndex(): Promise<StoredIndex | undefined> {
    const index = await this.rows.readIndex();
    this.exists ||= index !== undefined;
    return index;
  }

  private async changeIndex(
    change: (index: StoredIndex) => StoredIndex | undefined | Promise<StoredIndex>,
  ): Promise<void> {
    await untilSettled('note the work that is due', async () => {
      const filedThrough = this.view.head?.sequence ?? 0;
      const next = await change((await this.readIndex()) ?? { filedThrough, days: {} });
      if (!next) return true;
      const isStored = await this.rows.writeIndex(next);
      this.exists ||= isStored;
      return isStored || undefined;
    });
  }

  /** The next batch of ledger records, if there is one. */
  private async unfiled({ filedThrough }: StoredIndex): Promise<StoredLedgerEntry[][]> {
    if (filedThrough > (this.view.head?.sequence ?? 0)) await this.freshness.checkNow();
    // A ledger that is shorter than what was filed has been restored without the rows.
    const after = filedThrough > (this.view.head?.sequence ?? 0) ? 0 : filedThrough;
    for await (const batch of batchesOf(this.ledger.entries(after), RECORDS_FILED_AT_ONCE)) return [batch];
    return [];
  }

  private async append(
    index: StoredIndex,
    entries: readonly AgendaEntry[],
    dayFor: (entry: AgendaEntry) => number,
  ): Promise<StoredIndex['days']> {
    const byDay = new Map<number, AgendaEntry[]>();
    for (const entry of entries) {
      const day = dayFor(entry);
      if (!byDay.get(day)?.push(entry)) byDay.set(day, [entry]);
    }
    const days = { ...index.days };
    for (const [day, added] of byDay) days[day] = await this.rows.append(day, (days[day] ?? 1) - 1, added);
    return days;
  }
}

function entriesOf(stored: StoredLedgerEntry): AgendaEntry[] {
  const { sequence } = stored;
  const record = decodeEntry(stored);
  if (!record) warn(`Ledger record ${sequence} is damaged. If it scheduled an erasure, schedule that again.`);
  if (record?.kind === 'schedule') {
    const addresses = record.keys.map(({ digest }) => digest);
    return [{ kind: 'erasure', at: Date.parse(record.keys[0].until as string), sequence, addresses }];
  }
  if (record?.kind !== 'new-key') return [];
  // A key may be announced before it is stored. If a sweep could come between the two, a later one looks again.
  const surelyStoredAt = Date.parse(record.at) + HOUR_MS;
  return record.keys.flatMap(({ digest, until }) => {
    if (until === undefined) return [];
    const endsAt = Date.parse(until);
    const times = record.isAdvance && endsAt < surelyStoredAt ? [endsAt, surelyStoredAt] : [endsAt];
    return times.map((at): AgendaEntry => ({ kind: 'expiry', at, sequence, addresses: [digest] }));
  });
}

function dayOf(time: number): number {
  return Math.max(0, Math.floor(time / DAY_MS));
}

function dueDays(days: StoredIndex['days'], now: number): number[] {
  return Object.keys(days)
    .map(Number)
    .filter((day) => day <= dayOf(now))
    .sort((a, b) => a - b);
}

function duePlaces(days: StoredIndex['days'], now: number): PagePlace[] {
  return dueDays(days, now).flatMap((day) =>
    Array.from({ length: days[day] }, (_, number) => ({ day, number })),
  );
}

function dueAmong(entries: readonly AgendaEntry[], now: number): AgendaEntry[] {
  return entries.filter(({ at }) => at <= now);
}

function replayUnfinished(): GdprException {
  return new GdprException(
    ErrorCode.ReplayUnfinished,
    'A replay of the ledger is under way or has broken off, so a hold or a cancellation may still be missing, and ' +
      'nothing was swept. Let the replay finish, or run it again.',
  );
}
