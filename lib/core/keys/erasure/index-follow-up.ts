import { performance } from 'node:perf_hooks';
import { runDespiteFailures } from '../../../support/despite-failures';
import { chunksOf } from '../../../support/values';
import type { Ledger } from '../ledger/ledger';
import { decodeEntry } from '../ledger/ledger-record';
import type { Freshness } from '../state/freshness';
import type { StoreView } from '../state/store-view';
import type { ErasedKeyIds } from './erased-key-ids';
import { type IndexSweeper, lastingTablesOf, sweepForGood } from './index-sweeper';
import type { ProgressRows } from './progress-rows';
import type { SweepSchedule } from './sweep-schedule';

const KEY_IDS_OF_A_SWEEP = 100;
/** Far more than clocks differ by. */
const CLOCK_MARGIN_MS = 60_000;
/** Work that keeps failing may read whole tables each time, so it rests for a multiple of what it took. */
const REST_FACTOR = 5;
const LONGEST_REST_MS = 10 * 60_000;

/** What the follow-ups of one engine share. */
export interface FollowUpParts {
  readonly view: StoreView;
  readonly freshness: Freshness;
  readonly ledger: Ledger;
  readonly schedule: SweepSchedule;
  readonly progress: ProgressRows;
  readonly keyIds: ErasedKeyIds;
}

/**
 * Keeps one database's indexes in step with the ledger. The ledger is the list of work, and a progress row says how
 * far it is done for these tables. So whichever instance has them open finishes what another began or never saw.
 */
export class IndexFollowUp {
  private doneThrough = 0;
  /** A database that has just been opened is also cleared of erasures that are not yet ready for their last sweep. */
  private isNew = true;
  private running: Promise<unknown> = Promise.resolve();
  private next?: Promise<void>;
  private restsUntil = 0;

  constructor(
    private readonly sweeper: IndexSweeper,
    private readonly parts: FollowUpParts,
  ) {}

  /** Whether a poll should leave it alone for now. */
  get isResting(): boolean {
    return performance.now() < this.restsUntil;
  }

  /** Runs after the run that is under way. All who ask meanwhile share it. */
  catchUp(): Promise<void> {
    if (this.next) return this.next;
    const next = this.running.then(() => {
      this.next = undefined;
      return this.run();
    });
    this.running = next.catch(() => undefined);
    return (this.next = next);
  }

  /** Also takes in the erasures that are not yet ready for their last sweep. */
  async catchUpWholly(): Promise<void> {
    await this.running;
    this.isNew = true;
    await this.catchUp();
  }

  /** For a ledger whose sequence numbers may now mean other records. */
  reset(): void {
    this.doneThrough = 0;
    this.isNew = true;
  }

  private async run(): Promise<void> {
    const { view, freshness, schedule, progress, keyIds } = this.parts;
    const tables = this.sweeper.indexedTables();
    if (tables.length === 0) return;
    await freshness.renew();
    const head = view.head?.sequence ?? 0;
    let ready = schedule.readyUpTo(head);
    const through = this.isNew ? head : ready;
    const lasting = lastingTablesOf(this.sweeper);
    const duties = [...lasting, ...(this.sweeper.work?.() ?? [])].sort();
    const work = lasting.length === tables.length ? `clearing ${JSON.stringify(duties)}` : undefined;
    if (work && this.doneThrough < through)
      this.doneThrough = Math.max(this.doneThrough, await progress.read(work));

    if (this.doneThrough < through) {
      if (ready < through && (await this.isLongPast(through))) ready = through;
      if (!(await this.sweepAll(await keyIds.between(this.doneThrough, through)))) return;
      // A database that was closed meanwhile has no tables, and sweeping it does nothing.
      if (this.sweeper.indexedTables().length === 0) return;
      this.doneThrough = Math.max(this.doneThrough, ready);
      this.isNew = false;
      if (work) await progress.advance(work, ready);
    }
    this.isNew = false;
  }

  /** Resolves to whether the work will last. */
  private async sweepAll(keyIds: readonly string[] | undefined): Promise<boolean> {
    const lasts: boolean[] = [];
    const batches = keyIds ? [...chunksOf(keyIds, KEY_IDS_OF_A_SWEEP)] : [undefined];
    const started = performance.now();
    try {
      await runDespiteFailures(
        batches.map(
          (some) => async (): Promise<unknown> => lasts.push(await sweepForGood(this.sweeper, some)),
        ),
      );
    } catch (error) {
      const now = performance.now();
      this.restsUntil = now + Math.min((now - started) * REST_FACTOR, LONGEST_REST_MS);
      throw error;
    }
    return !lasts.includes(false);
  }

  private async isLongPast(sequence: number): Promise<boolean> {
    const { ledger, schedule } = this.parts;
    for await (const entry of ledger.entries(sequence - 1))
      return Date.now() - Date.parse(decodeEntry(entry)?.at ?? '') > schedule.delayMs + CLOCK_MARGIN_MS;
    return false;
  }
}
