import { performance } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { ConfigurationException, type MasterKey } from '../core';
import type { OpenBranch } from '../core/spi';
import { untilAborted, withDeadline } from '../support/deadline';

/** However many calls fail, an instance asks a service that is down or refuses only this often. */
const PAUSE_AFTER_FAILURE_MS = 250;
/** The engine narrows a failed batch down to its rows, and must not ask about the same bad branch for each. */
const MISMATCH_HOLDS_MS = 1000;
/** For a renewal that nobody waits for. The engine's own deadline is usually shorter. */
const LONGEST_REQUEST_MS = 60_000;

interface Request {
  readonly answer: Promise<OpenBranch | undefined>;
  readonly controller: AbortController;
}

/**
 * One branch key, for as long as the master key has lately been willing to unwrap it. In the second half of that
 * time a use renews it in the background, so that no call waits and a short outage goes unnoticed.
 */
export class BranchLease {
  private held?: OpenBranch;
  private heldUntil = -Infinity;
  private request?: Request;
  private failedAt = -Infinity;

  constructor(
    private readonly unwrap: (signal: AbortSignal) => Promise<MasterKey | undefined>,
    private readonly lastsMs: number,
  ) {}

  /** All callers share one request to the master key. */
  async open(signal: AbortSignal | undefined): Promise<OpenBranch | undefined> {
    const now = performance.now();
    if (now < this.heldUntil) {
      // If this fails, the next use tries again, and the first use after the lease has ended gets the error.
      if (this.held && now >= this.held.freshUntil) this.renew().answer.catch(() => undefined);
      return this.held;
    }
    signal?.throwIfAborted();
    const { answer, controller } = this.renew();
    try {
      return await untilAborted(answer, signal);
    } finally {
      // A request that has outlasted a caller's deadline hangs, and later callers must not wait behind it.
      if (signal?.aborted) controller.abort(signal.reason);
    }
  }

  end(): void {
    this.request?.controller.abort(new Error('the master key was closed'));
    this.hold(undefined, -Infinity);
  }

  private renew(): Request {
    if (this.request) return this.request;
    const controller = new AbortController();
    const answer = this.ask(controller.signal).finally(() => (this.request = undefined));
    return (this.request = { answer, controller });
  }

  private async ask(signal: AbortSignal): Promise<OpenBranch | undefined> {
    const pauseMs = this.failedAt + PAUSE_AFTER_FAILURE_MS - performance.now();
    if (pauseMs > 0) await sleep(pauseMs, undefined, { signal });
    const askedAt = performance.now();
    try {
      const key = await withDeadline(this.unwrap, LONGEST_REQUEST_MS, signal);
      if (key) this.hold({ key, freshUntil: askedAt + this.lastsMs / 2 }, askedAt + this.lastsMs);
      else this.hold(undefined, performance.now() + MISMATCH_HOLDS_MS);
      return this.held;
    } catch (error) {
      this.failedAt = performance.now();
      // A refusal, unlike an outage, means that the key is not to be used any more.
      if (error instanceof ConfigurationException) this.hold(undefined, -Infinity);
      throw error;
    }
  }

  private hold(branch: OpenBranch | undefined, until: number): void {
    this.held = branch;
    this.heldUntil = until;
  }
}
