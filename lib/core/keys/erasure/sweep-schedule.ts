import { performance } from 'node:perf_hooks';
import type { Staleness } from '../state/staleness';

/** Time for a write that a stale instance has encrypted to reach its table. */
const WRITE_MS = 100;

/**
 * Says which erasures are ready for their last sweep: those that no instance can still be unaware of. It goes by
 * when this instance first saw a ledger record, so that clocks need not agree.
 */
export class SweepSchedule {
  private waiting: { sequence: number; readyAt: number }[] = [];
  private ready = 0;

  constructor(private readonly staleness: Staleness) {}

  get delayMs(): number {
    return this.staleness.largestMs + WRITE_MS;
  }

  get isWaiting(): boolean {
    return this.waiting.length > 0;
  }

  /** Takes note of the ledger's end, and gives the last sequence number that is ready. */
  readyUpTo(head: number): number {
    const now = performance.now();
    if (head > (this.waiting.at(-1)?.sequence ?? this.ready))
      this.waiting.push({ sequence: head, readyAt: now + this.delayMs });
    while (this.waiting.length > 0 && this.waiting[0].readyAt <= now)
      this.ready = this.waiting.splice(0, 1)[0].sequence;
    return this.ready;
  }

  reset(): void {
    this.waiting = [];
    this.ready = 0;
  }
}
