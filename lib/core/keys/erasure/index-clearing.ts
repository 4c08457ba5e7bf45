import { setTimeout as sleep } from 'node:timers/promises';
import { warn } from '../../diagnostics';
import { KeyStoreUnavailableException } from '../../exceptions';
import type { Ledger } from '../ledger/ledger';
import type { Freshness } from '../state/freshness';
import type { Staleness } from '../state/staleness';
import type { StoreHeader } from '../state/store-header';
import type { StoreView } from '../state/store-view';
import type { ErasedKeyIds } from './erased-key-ids';
import { type ErasureHooks, reasonOf, runAll } from './erasure-hooks';
import { IdlePoll } from './idle-poll';
import { type FollowUpParts, IndexFollowUp } from './index-follow-up';
import { IndexRegistry } from './index-registry';
import { type IndexSweeper, lastingTablesOf, sweepForGood } from './index-sweeper';
import type { ProgressRows } from './progress-rows';
import { isReplayUnfinished, ReplayCount } from './replay-count';
import { SweepSchedule } from './sweep-schedule';

/** The caller's own transaction may hold the row or the last connection, and ends only after the erasure returns. */
const LONGEST_WAIT_MS = 3000;
/** A process waits this long at most for its last sweep before it ends. Another instance does a later one. */
const LONGEST_LINGER_MS = 10_000;

interface Parts {
  readonly view: StoreView;
  readonly header: StoreHeader;
  readonly freshness: Freshness;
  readonly staleness: Staleness;
  readonly ledger: Ledger;
  readonly hooks: ErasureHooks;
  readonly progress: ProgressRows;
  readonly keyIds: ErasedKeyIds;
}

/**
 * Clears the indexes and rows of erased subjects. The instance that erases does so at once, in the databases that it
 * has open. Each open database also has an `IndexFollowUp`, which sweeps again when no stale instance can write any
 * more, whoever erased, and whether or not that process is still there.
 */
export class IndexClearing {
  readonly replays: ReplayCount;
  private readonly followUps = new Map<IndexSweeper, IndexFollowUp>();
  private readonly parts: FollowUpParts;
  private readonly registry: IndexRegistry;
  private readonly hooks: ErasureHooks;
  private readonly poll = new IdlePoll(
    () => this.parts.schedule.isWaiting || this.parts.freshness.checkedAt !== this.lastOwnCheck,
    () => this.followUpAll(),
  );
  private isRunning = false;
  private lastOwnCheck = 0;
  private latestRound: Promise<unknown> = Promise.resolve();
  private readonly warned = new Set<string>();

  constructor({ view, header, freshness, staleness, ledger, hooks, progress, keyIds }: Parts) {
    this.parts = { view, freshness, ledger, progress, keyIds, schedule: new SweepSchedule(staleness) };
    this.registry = new IndexRegistry(header);
    this.replays = new ReplayCount(progress);
    this.hooks = hooks;
  }

  /** Holds the sweeper until the result is called, and after that only the names of its tables. */
  attach(sweeper: IndexSweeper): () => void {
    this.registry.note(lastingTablesOf(sweeper));
    this.followUps.set(sweeper, new IndexFollowUp(sweeper, this.parts));
    if (this.isRunning) this.poll.start();
    return () => {
      this.followUps.delete(sweeper);
      if (this.followUps.size === 0) this.poll.stop();
    };
  }

  /** For an engine that has connected, or whose view has started over. */
  start(): void {
    this.isRunning = true;
    this.parts.schedule.reset();
    for (const followUp of this.followUps.values()) followUp.reset();
    if (this.followUps.size > 0) this.poll.start();
  }

  stop(): void {
    this.isRunning = false;
    this.poll.stop();
  }

  /** Waits a short while for the databases that were just opened to be cleared of what they missed. */
  async untilCaughtUp(): Promise<void> {
    await endsInTime(this.latestRound);
  }

  /** Clears the open databases of every erasure that they have missed, however recent. */
  async catchUp(): Promise<void> {
    const catchUp = async (sweeper: IndexSweeper): Promise<unknown> =>
      this.followUps.get(sweeper)?.catchUpWholly();
    await runAll(this.sweepers, catchUp, 'clearing the blind indexes and rows');
  }

  /** Whether a tombstone needs its key id, so that another instance can finish the work. */
  get needsKeyIds(): boolean {
    return !this.registry.isEmpty || this.sweepers.length > 0;
  }

  /** Resolves to whether every table that is known to have indexes has been cleared of these key ids. */
  async afterErasure(keyIds: readonly string[], sequence: number): Promise<boolean> {
    if (this.sweepers.length === 0) {
      if (!this.registry.isEmpty) void this.inBackground(() => this.parts.keyIds.forgetOld());
      return this.registry.isEmpty;
    }
    const { schedule } = this.parts;
    schedule.readyUpTo(sequence);
    const first = this.sweepNow(keyIds);
    this.hooks.keep(first.catch(() => undefined));
    if (schedule.delayMs <= LONGEST_LINGER_MS) {
      // A timer may fire a millisecond early.
      this.hooks.keep(sleep(schedule.delayMs + 2).then(() => this.followUpAll()));
    }
    return (await endsInTime(first)) ?? false;
  }

  /** Clears the open databases. Resolves to whether those have all tables that are known to have indexes. */
  async sweepNow(keyIds: readonly string[] | undefined): Promise<boolean> {
    const cleared: string[] = [];
    let isWhole = true;
    const sweep = async (sweeper: IndexSweeper): Promise<void> => {
      const lasts = await sweepForGood(sweeper, keyIds).catch((error: unknown) => {
        // The follow-up does the rest once the replay has finished.
        if (isReplayUnfinished(error)) return false;
        throw error;
      });
      isWhole &&= lasts && sweeper.indexedTables().length > 0;
      cleared.push(...lastingTablesOf(sweeper));
    };
    await runAll(this.sweepers, sweep, 'clearing the blind indexes and rows');
    return isWhole && this.registry.areAllAmong(cleared);
  }

  private get sweepers(): IndexSweeper[] {
    return [...this.followUps.keys()].filter((sweeper) => sweeper.indexedTables().length > 0);
  }

  private followUpAll(): void {
    if (!this.isRunning) return;
    const rounds = [...this.followUps].map(([sweeper, followUp]) =>
      this.inBackground(async () => {
        if (sweeper.indexedTables().length === 0 || followUp.isResting) return;
        await followUp.catchUp().catch((error: unknown) => {
          // A database that was closed in the middle goes on when it is opened again.
          if (this.followUps.has(sweeper) && sweeper.indexedTables().length > 0) throw error;
        });
        this.lastOwnCheck = this.parts.freshness.checkedAt;
        await this.registry.publish(lastingTablesOf(sweeper));
        if (this.parts.view.head) await this.parts.keyIds.forgetOld();
      }),
    );
    this.latestRound = Promise.all(rounds);
  }

  /** The work is tried again at the next poll. Health already reports a key store that is down. */
  private inBackground(work: () => Promise<void>): Promise<void> {
    const ended = work().catch((error: unknown) => {
      const reason = reasonOf(error);
      if (!this.isRunning || error instanceof KeyStoreUnavailableException || this.warned.has(reason)) return;
      this.warned.add(reason);
      warn(
        `Clearing the blind indexes and rows of erased subjects failed (${reason}). It will be tried again.`,
      );
    });
    this.hooks.keep(ended);
    return ended;
  }
}

/** Gives `undefined` if the work is still going on. */
function endsInTime<T>(work: Promise<T>): Promise<T | undefined> {
  return Promise.race([work, sleep(LONGEST_WAIT_MS, undefined, { ref: false })]);
}
