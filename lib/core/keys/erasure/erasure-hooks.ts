import { typeNameOf } from '../../../support/values';
import { ErrorCode, GdprException } from '../../exceptions';
import type { ErasureListener, ErasureNotice } from './receipt';

/** Who is told of erasures, and the work that goes on after them. It belongs to the engine, so every `KeyService` on it takes part. */
export class ErasureHooks {
  readonly listeners = new Set<ErasureListener>();
  private readonly background = new Set<Promise<unknown>>();

  async notify(notice: ErasureNotice): Promise<void> {
    await runAll([...this.listeners], (listener) => listener(notice), 'an erasure listener');
  }

  /** Makes `drain` wait for the work, which must not reject. */
  keep(work: Promise<unknown>): void {
    this.background.add(work);
    void work.then(() => this.background.delete(work));
  }

  /** Waits for the work that is under way, and for what that starts as it ends. */
  async drain(): Promise<void> {
    await Promise.all(this.background);
    await Promise.all(this.background);
  }
}

/** Runs every hook, also after one has failed. */
export async function runAll<T>(hooks: readonly T[], run: (hook: T) => unknown, what: string): Promise<void> {
  const failures: unknown[] = [];
  for (const hook of hooks) {
    try {
      await run(hook);
    } catch (error) {
      failures.push(error);
    }
  }
  if (failures.length === 0) return;
  throw new GdprException(
    ErrorCode.ErasureIncomplete,
    `The keys are destroyed, but ${what} failed (${reasonOf(failures[0])}). Fix that and erase again, which is safe.`,
  );
}

/** Anyone else's message may quote the subject id. */
export function reasonOf(error: unknown): string {
  return error instanceof GdprException ? error.message : typeNameOf(error);
}
