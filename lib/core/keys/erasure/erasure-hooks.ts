import { setTimeout as sleep } from 'node:timers/promises';
import { ErrorCode, GdprException } from '../../exceptions';
import { typeNameOf } from '../../../support/values';
import type { ErasureListener, ErasureNotice } from './receipt';

/** The caller's own transaction may hold the row or the last connection, and ends only after the erasure returns. */
const LONGEST_WAIT_MS = 3000;

export interface IndexSweeper {
  hasIndexes(): boolean;
  /** Clears the blind index values of these key ids, or with `undefined` those of every erased key. */
  sweep(keyIds: readonly string[] | undefined): Promise<void>;
}

/** What must happen after keys are destroyed. It belongs to the engine, so every `KeyService` on it takes part. */
export class ErasureHooks {
  readonly sweepers = new Set<IndexSweeper>();
  readonly listeners = new Set<ErasureListener>();
  private readonly background = new Set<Promise<void>>();

  /** Resolves to whether the sweep ended in time. It sweeps again later, for what a stale instance wrote meanwhile. */
  async sweep(keyIds: readonly string[], staleForMs: number): Promise<boolean> {
    if (![...this.sweepers].some((sweeper) => sweeper.hasIndexes())) return true;
    const first = this.sweepNow(keyIds);
    const again = Promise.allSettled([first, sleep(staleForMs + 100)])
      .then(() => this.sweepNow(keyIds))
      .catch((error: Error) => process.emitWarning(error.message, { type: 'GdprWarning' }))
      .finally(() => this.background.delete(again));
    this.background.add(again);
    return Promise.race([first.then(() => true), sleep(LONGEST_WAIT_MS, false, { ref: false })]);
  }

  async sweepNow(keyIds: readonly string[] | undefined): Promise<void> {
    const due = [...this.sweepers].filter((sweeper) => sweeper.hasIndexes());
    await runAll(due, (sweeper) => sweeper.sweep(keyIds), 'clearing the blind indexes');
  }

  async notify(notice: ErasureNotice): Promise<void> {
    await runAll([...this.listeners], (listener) => listener(notice), 'an erasure listener');
  }

  async drain(): Promise<void> {
    await Promise.all(this.background);
  }
}

async function runAll<T>(hooks: readonly T[], run: (hook: T) => unknown, what: string): Promise<void> {
  const failures: unknown[] = [];
  for (const hook of hooks) {
    try {
      await run(hook);
    } catch (error) {
      failures.push(error);
    }
  }
  if (failures.length === 0) return;
  // Anyone else's message may quote the subject id.
  const why = failures[0] instanceof GdprException ? failures[0].message : typeNameOf(failures[0]);
  throw new GdprException(
    ErrorCode.ErasureIncomplete,
    `The keys are destroyed, but ${what} failed (${why}). Fix that and erase again, which is safe.`,
  );
}
