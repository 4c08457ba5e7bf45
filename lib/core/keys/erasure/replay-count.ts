import { ErrorCode, GdprException } from '../../exceptions';
import type { ProgressRows } from './progress-rows';

const BEGUN = 'replays begun';
const FINISHED = 'replays finished';

/**
 * A replay goes through the ledger in order, so a subject who came back is erased again for a while, or for long if
 * the replay breaks off. No instance may delete rows by such a tombstone. So the key store counts the replays that
 * have begun, and notes the last that has finished.
 */
export class ReplayCount {
  constructor(private readonly progress: ProgressRows) {}

  /** Gives the number to finish with. */
  async begin(): Promise<number> {
    const number = (await this.progress.read(BEGUN)) + 1;
    await this.progress.advance(BEGUN, number);
    return number;
  }

  finish(number: number): Promise<void> {
    return this.progress.advance(FINISHED, number);
  }

  /** Gives what `find` found in the key store, but throws if a replay was under way at any time during the search. */
  async outsideReplays<T>(find: () => Promise<T[]>): Promise<T[]> {
    const finished = await this.progress.read(FINISHED);
    const found = await find();
    if (found.length === 0 || (await this.progress.read(BEGUN)) <= finished) return found;
    throw new GdprException(
      ErrorCode.ReplayUnfinished,
      'A replay of the ledger is under way or has broken off, so a reinstatement may still be missing, and @OnErasure ' +
        'waits. Let the replay finish, or run it again.',
    );
  }
}

export function isReplayUnfinished(error: unknown): boolean {
  return error instanceof GdprException && error.code === ErrorCode.ReplayUnfinished;
}
