import { randomBytes } from 'node:crypto';
import { performance } from 'node:perf_hooks';
import { retry } from '../../../support/retry';
import { untilSettled } from '../store/store-client';
import type { StoreHeader } from './store-header';

/** How long a writer races before it queues. It grows with the queue, so that the header is not fought over too. */
const PATIENCE_MS = 40;
const SHORTEST_TURN_MS = 500;
const LONGEST_TURN_MS = 10_000;

/**
 * Shares the ledger between instances. Appending is a race for the next sequence number, which a distant instance
 * always loses to a near one. So a writer that has waited a while takes a ticket in the header, and the others hold
 * back until its turn is over. Tickets only give order: the store's compare-and-set still decides.
 */
export class Turns {
  private ticketId?: string;
  private first?: { id: string; since: number };

  constructor(private readonly header: StoreHeader) {}

  /** Whether nobody else is first in the queue, as of the last header that was read. */
  get mayWrite(): boolean {
    const [first] = this.header.fields.queue;
    return first === undefined || first.id === this.ticketId;
  }

  /** Repeats `attempt` until it gives a result. It must read the header, and write only if `mayWrite`. One at a time. */
  async take<T>(attempt: () => Promise<T | undefined>): Promise<T> {
    const startedAt = performance.now();
    let attemptMs: number | undefined;
    try {
      return await untilSettled('record the change', async () => {
        if (attemptMs !== undefined) await this.waitInQueue(startedAt, attemptMs);
        const attemptedAt = performance.now();
        const result = await attempt();
        attemptMs = Math.max(attemptMs ?? 0, performance.now() - attemptedAt);
        return result;
      });
    } finally {
      // A ticket that is left behind holds the others up for one turn.
      if (this.ticketId !== undefined) await this.remove(this.ticketId).catch(() => undefined);
      this.ticketId = undefined;
    }
  }

  private async waitInQueue(startedAt: number, attemptMs: number): Promise<void> {
    const isMyTurn = async (polls: number): Promise<boolean> => {
      const { queue } = polls > 0 ? await this.header.refresh() : this.header.fields;
      const hasTicket = queue.some(({ id }) => id === this.ticketId);
      if (!hasTicket && performance.now() - startedAt >= PATIENCE_MS * (1 + queue.length))
        await this.join(Math.min(Math.round(SHORTEST_TURN_MS + 4 * attemptMs), LONGEST_TURN_MS));
      await this.removeAbandoned();
      return this.mayWrite;
    };
    await retry(isMyTurn, {
      forMs: LONGEST_TURN_MS,
      firstPauseMs: 2,
      longestPauseMs: 20,
      retriesResult: (mayWrite) => !mayWrite,
    });
  }

  private async join(forMs: number): Promise<void> {
    const id = (this.ticketId = randomBytes(6).toString('base64url'));
    await this.header.update(({ queue }) =>
      queue.some((ticket) => ticket.id === id) ? undefined : { queue: [...queue, { id, forMs }] },
    );
  }

  /** By this instance's own clock, so that clocks need not agree. */
  private async removeAbandoned(): Promise<void> {
    if (this.mayWrite) return;
    const [{ id, forMs }] = this.header.fields.queue;
    const now = performance.now();
    if (this.first?.id !== id) this.first = { id, since: now };
    else if (now - this.first.since > forMs) await this.remove(id);
  }

  private remove(id: string): Promise<void> {
    return this.header.update(({ queue }) => {
      const others = queue.filter((ticket) => ticket.id !== id);
      return others.length < queue.length ? { queue: others } : undefined;
    });
  }
}
