import { performance } from 'node:perf_hooks';
import { retry } from '../../../support/retry';
import { warn } from '../../diagnostics';
import type { KeyRecord } from '../store/key-record';
import type { StoreClient } from '../store/store-client';
import type { KeyLayout } from './key-layout';
import { LedgerFollower } from './ledger-follower';
import type { Staleness } from './staleness';
import { type CheckedCache, checkRows } from './store-check';
import type { StoreView } from './store-view';

/**
 * Decides whether the cache may be used. It may if the view was checked against the store within `maxStalenessMs`,
 * and the store had not gone back. A check reads the new ledger records, the header and the witnesses.
 */
export class Freshness {
  /** Whether anyone else can change the store, in a way that a check would show. */
  readonly isWatching: boolean;
  private readonly ledger: LedgerFollower;
  /** When the last check that passed began. */
  checkedAt = -Infinity;
  /** The same, or earlier if keys that were asked for before then arrived too late for that check. */
  private trustedAt = -Infinity;
  private oldestLateRead = Infinity;
  private allowedMs = 0;
  private checking?: Promise<void>;
  private hasWarned = false;
  /** Why the cache may not be used, although checks pass. */
  private suspension?: Error;

  constructor(
    private readonly client: StoreClient,
    private readonly view: StoreView,
    private readonly layout: KeyLayout,
    private readonly staleness: Staleness,
    private readonly cache: CheckedCache,
  ) {
    this.ledger = new LedgerFollower(client, view, cache);
    this.isWatching = layout.keepsHistory && !client.store.isExclusive;
  }

  /** `readHeader` starts the view over. The view is as old as that read, however late its answer came. */
  async start(readHeader: () => Promise<void>): Promise<void> {
    const startedAt = performance.now();
    await readHeader();
    if (this.isWatching) await this.staleness.announce();
    this.oldestLateRead = Infinity;
    await this.ledger.skipToEnd();
    this.trust(startedAt);
  }

  isFresh(now: number): boolean {
    return now - this.trustedAt <= this.allowedMs && !this.view.divergence && !this.suspension;
  }

  /** Throws if the store cannot be asked or has gone back, so that nothing is served from a cache that may be wrong. */
  async renew(): Promise<void> {
    this.requireNoSuspension();
    await this.catchUp();
  }

  /** Makes the view no older than this instance may be. */
  async catchUp(): Promise<void> {
    const now = performance.now();
    while (now - this.trustedAt > this.allowedMs || this.view.divergence) await this.check();
  }

  /** Makes the view as new as the store was when this was called. */
  async checkNow(): Promise<void> {
    if (!this.layout.keepsHistory) return;
    const now = performance.now();
    do await this.check();
    while (this.checkedAt < now);
  }

  /** Does both at once. It waits for both also if one fails, so that no later caller inherits that failure. */
  async checkDuring<T>(read: Promise<T>): Promise<T> {
    const checked = this.checkNow();
    await Promise.allSettled([read, checked]);
    await checked;
    return read;
  }

  /** Takes note of records that were asked for, or stored, at `sentAt`. Gives them as this instance may use them. */
  accept(records: readonly KeyRecord[], sentAt: number): readonly KeyRecord[] {
    if (!this.layout.keepsHistory) return records;
    if (this.isWatching && records.length > 0) {
      const readAt = this.view.witnesses.add(records) ? -Infinity : sentAt;
      this.oldestLateRead = Math.min(this.oldestLateRead, readAt);
      this.trustedAt = Math.min(this.trustedAt, readAt);
    }
    return records.map((record) => this.view.reconcile(record));
  }

  get isSuspended(): boolean {
    return this.suspension !== undefined;
  }

  /** Like `start`, with no check beside it. The cache stays out of use until `resume`. */
  async startOver(reason: Error, readHeader: () => Promise<void>): Promise<void> {
    this.suspension = reason;
    while (this.checking) await this.checking.catch(() => undefined);
    await (this.checking = this.start(readHeader).finally(() => (this.checking = undefined)));
  }

  /** The next call checks the store. */
  resume(): void {
    this.suspension = undefined;
    if (this.isWatching) this.trustedAt = this.oldestLateRead = -Infinity;
  }

  requireNoSuspension(): void {
    if (this.suspension) throw this.suspension;
  }

  private check(): Promise<void> {
    return (this.checking ??= this.checkPatiently().finally(() => (this.checking = undefined)));
  }

  /** Some stores take a moment to show one client what another wrote, so the first sign is looked at again. */
  private async checkPatiently(): Promise<void> {
    const isDivergence = (error: unknown): error is Error => error === this.view.divergence;
    try {
      await retry(() => this.checkOnce(), {
        attempts: this.hasWarned ? 1 : 3,
        firstPauseMs: 10,
        retriesError: isDivergence,
      });
      this.hasWarned = false;
    } catch (error) {
      if (isDivergence(error) && !this.hasWarned) {
        this.hasWarned = true;
        warn(error.message);
      }
      throw error;
    }
  }

  private async checkOnce(): Promise<void> {
    const { view } = this;
    if (this.isWatching && !view.divergence) await this.staleness.announce();
    const { divergence } = view;
    const startedAt = performance.now();
    this.oldestLateRead = Infinity;
    // Both must have ended before the next check begins.
    const results = await Promise.allSettled([
      checkRows(this.client, view, this.cache),
      this.ledger.follow(),
    ]);
    if (view.divergence && view.divergence !== divergence) throw view.divergence;
    for (const result of results) if (result.status === 'rejected') throw result.reason;
    // The store has all that the view has seen, also if for a while it did not.
    view.divergence = undefined;
    this.trust(startedAt);
  }

  private trust(startedAt: number): void {
    this.checkedAt = startedAt;
    this.trustedAt = this.isWatching ? Math.min(startedAt, this.oldestLateRead) : Infinity;
    this.allowedMs = this.staleness.allowedMs;
  }
}
