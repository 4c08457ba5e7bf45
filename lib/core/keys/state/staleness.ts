import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { GdprException } from '../../exceptions';
import type { HeaderFields, Lease } from './header-fields';
import { LONGEST_CACHE_AGE_MS } from './key-layout';
import type { StoreHeader } from './store-header';

export const DEFAULT_STALENESS_MS = 1000;
/** Larger values would overflow dates and timers, and no cached key lives that long. */
const LONGEST_STALENESS_MS = 24 * 60 * 60 * 1000;
/** How far the clocks of two instances may differ. */
const CLOCK_MARGIN_MS = 5000;

/**
 * Tells every instance how stale any other may be, which is how long an erasure takes to hold. The header has a
 * base value. An instance that needs more takes a lease, shared with all that have its value, and gives it back
 * when it closes. A lease that nobody extends lapses, so no process changes the store for good.
 */
export class Staleness {
  readonly ownMs: number;
  private leaseId?: string;
  private failedAt = -Infinity;

  constructor(
    private readonly header: StoreHeader,
    maxStalenessMs: number,
  ) {
    this.ownMs = Math.min(maxStalenessMs, LONGEST_STALENESS_MS);
  }

  /** The base value for a store that this instance sets up. */
  get initialBaseMs(): number {
    return Math.min(this.ownMs, DEFAULT_STALENESS_MS);
  }

  /** How stale this instance may be from now on: no more than the others know of. */
  get allowedMs(): number {
    const { fields } = this.header;
    return this.isCovered(this.leaseIn(fields)) ? this.ownMs : Math.min(this.ownMs, fields.baseStalenessMs);
  }

  /** How stale any instance may be, as of the last header that was read. */
  get largestMs(): number {
    const { fields } = this.header;
    const leased = inForce(fields).map(({ stalenessMs }) => stalenessMs);
    return Math.min(Math.max(this.ownMs, fields.baseStalenessMs, ...leased), LONGEST_STALENESS_MS);
  }

  /** Takes or extends the lease, if one is needed. An instance that cannot write one asks the store more often. */
  async announce(): Promise<void> {
    if (this.allowedMs === this.ownMs || Date.now() - this.failedAt < CLOCK_MARGIN_MS) return;
    let id: string | undefined;
    try {
      await this.header.update((fields) => {
        const leases = inForce(fields);
        const shared = leases.find(({ stalenessMs }) => stalenessMs === this.ownMs);
        id = shared?.id ?? randomBytes(6).toString('base64url');
        const isHolder = id === this.leaseId;
        if (isHolder && this.isCovered(shared)) return undefined;
        const until = Math.max(shared?.until ?? 0, Date.now() + 2 * (this.ownMs + CLOCK_MARGIN_MS));
        const lease = {
          id,
          stalenessMs: this.ownMs,
          until,
          holders: (shared?.holders ?? 0) + (isHolder ? 0 : 1),
        };
        return { leases: [...leases.filter((other) => other !== shared), lease] };
      });
      this.leaseId = id;
    } catch (error) {
      if (!(error instanceof GdprException)) throw error;
      this.failedAt = Date.now();
    }
  }

  /** Gives the lease back. If the store cannot be reached, the lease lapses by itself. */
  async withdraw(): Promise<void> {
    const { leaseId } = this;
    if (leaseId === undefined) return;
    this.leaseId = undefined;
    await this.header
      .update((fields) => ({
        leases: inForce(fields)
          .map((lease) => (lease.id === leaseId ? { ...lease, holders: lease.holders - 1 } : lease))
          .filter(({ holders }) => holders > 0),
      }))
      .catch(() => undefined);
  }

  /** Waits until no instance can still be using what it cached before now. */
  async untilEveryoneKnows(): Promise<void> {
    await this.header.refresh();
    const waitMs = Math.min(this.largestMs, LONGEST_CACHE_AGE_MS);
    // A timer may fire a millisecond early.
    if (waitMs > 0) await sleep(waitMs + 2);
  }

  private leaseIn({ leases }: HeaderFields): Lease | undefined {
    return leases.find(({ id }) => id === this.leaseId);
  }

  private isCovered(lease: Lease | undefined): boolean {
    return lease !== undefined && lease.until >= Date.now() + this.ownMs + CLOCK_MARGIN_MS;
  }
}

function inForce({ leases }: HeaderFields): Lease[] {
  return leases.filter(({ until }) => until > Date.now());
}
