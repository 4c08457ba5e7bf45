import type { FieldCodec } from '../codec/field-codec';
import type { EngineRuntime } from '../keys/engine-runtime';
import type { Schema } from '../schema/schema';
import type { Groups } from '../schema/subjects';

/** What an integration may know of the application that an encrypter belongs to. */
export class Application {
  /** The groups that are processed, or `undefined` for all. */
  readonly groups: Groups;
  private readonly keys: EngineRuntime;
  private readonly unsettled = new Set<Promise<unknown>>();

  constructor(
    readonly schema: Schema,
    { keys, settings }: FieldCodec,
  ) {
    this.keys = keys;
    this.groups = settings.groups;
  }

  /** Keeps the engine connected until the result is called. Other applications may be using it too. */
  retainEngine(): () => Promise<void> {
    return this.keys.retain();
  }

  /** Makes `drain` wait for work that nobody else may be waiting for. The work reports its own failure. */
  track(work: Promise<unknown>): void {
    const settled: Promise<unknown> = Promise.allSettled([work]).then(() => this.unsettled.delete(settled));
    this.unsettled.add(settled);
  }

  /** Waits for the messages that are on their way, and for the clean-up after erasures. */
  async drain(): Promise<void> {
    while (this.unsettled.size > 0) await Promise.all(this.unsettled);
    await this.keys.hooks.drain();
  }
}
