import { performance } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';

export interface RetryPolicy<T> {
  /** The most attempts, the first one included. */
  readonly attempts?: number;
  /** No new pause starts after this long. */
  readonly forMs?: number;
  /** Each pause is twice as long as the one before, up to `longestPauseMs`. */
  readonly firstPauseMs: number;
  readonly longestPauseMs?: number;
  /** Once it aborts, no attempt starts, and a pause ends at once with its reason. */
  readonly signal?: AbortSignal;
  readonly retriesResult?: (result: T) => boolean;
  readonly retriesError?: (error: unknown) => boolean;
}

/** Repeats the work while the policy asks for that and allows it, and gives the last result or error. */
export async function retry<T>(work: (attempt: number) => Promise<T>, policy: RetryPolicy<T>): Promise<T> {
  const { attempts = Infinity, forMs = Infinity, firstPauseMs, longestPauseMs = Infinity, signal } = policy;
  const giveUpAt = performance.now() + forMs;
  for (let attempt = 0; ; attempt++) {
    signal?.throwIfAborted();
    const isLast = (): boolean => attempt + 1 >= attempts || performance.now() >= giveUpAt;
    try {
      const result = await work(attempt);
      if (!policy.retriesResult?.(result) || isLast()) return result;
    } catch (error) {
      if (!policy.retriesError?.(error) || isLast()) throw error;
    }
    // Half of the pause is random, so that callers who failed together do not come back together.
    const pauseMs = (Math.min(firstPauseMs * 2 ** attempt, longestPauseMs) * (1 + Math.random())) / 2;
    // An abort only ends the pause. The next round throws its reason.
    await sleep(Math.max(0, Math.min(pauseMs, giveUpAt - performance.now())), undefined, { signal }).catch(
      () => undefined,
    );
  }
}
