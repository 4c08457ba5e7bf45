import { retry } from '../../support/retry';
import { ErrorCode, KeyStoreUnavailableException } from '../exceptions';
import type { Application } from '../objects/application';

const FIRST_RETRY_MS = 50;
const LONGEST_RETRY_MS = 1000;

/** Some messages that go through a lane together. */
export interface Passage<Converted, Result> {
  readonly count: number;
  /** Called at once, and again while the key store is down. */
  readonly convert: () => Promise<Converted>;
  /** What comes next waits for this to be called, and not for the promise that it may return. */
  readonly handOver: (converted: Converted) => Result | Promise<Result>;
  /** Told of a failure, so that the caller may drop the promise. It must not throw. */
  readonly onFailure: (error: unknown) => unknown;
}

/** One direction of a transport. Messages wait here for their keys side by side, and leave in the order in which they came. */
export class MessageLane {
  private waiting = 0;
  private lastHandedOver: Promise<unknown> = Promise.resolve();
  private readonly unsettled = new Set<Promise<unknown>>();

  constructor(
    private readonly application: Application,
    private readonly limits = { maxPending: Infinity, retryForMs: 0 },
  ) {}

  get isEmpty(): boolean {
    return this.waiting === 0;
  }

  get isSettled(): boolean {
    return this.unsettled.size === 0;
  }

  pass<Converted, Result>(passage: Passage<Converted, Result>): Promise<Result> {
    const isFull = !this.isEmpty && this.waiting + passage.count > this.limits.maxPending;
    const passed = isFull ? Promise.reject(this.overflow()) : this.inTurn(passage);
    const reported = passed.catch(passage.onFailure).finally(() => this.unsettled.delete(reported));
    this.unsettled.add(reported);
    this.application.track(reported);
    return passed;
  }

  /** Resolves once the messages that wait now have been handed over, or have failed. */
  async flushed(): Promise<void> {
    await Promise.allSettled([this.lastHandedOver]);
  }

  /** Also waits for what they were handed to, and for `onFailure`. */
  async settled(): Promise<void> {
    await Promise.all(this.unsettled);
  }

  private inTurn<Converted, Result>({
    count,
    convert,
    handOver,
  }: Passage<Converted, Result>): Promise<Result> {
    this.waiting += count;
    const converting = retry(convert, {
      forMs: this.limits.retryForMs,
      firstPauseMs: FIRST_RETRY_MS,
      longestPauseMs: LONGEST_RETRY_MS,
      retriesError: (error) => error instanceof KeyStoreUnavailableException,
    });
    const handedOver = Promise.allSettled([converting, this.lastHandedOver]).then(([outcome]) => {
      this.waiting -= count;
      if (outcome.status === 'rejected') throw outcome.reason;
      return { result: handOver(outcome.value) };
    });
    this.lastHandedOver = handedOver;
    return handedOver.then(({ result }) => result);
  }

  private overflow(): Error {
    return new KeyStoreUnavailableException(
      ErrorCode.EventNotDelivered,
      `More than ${this.limits.maxPending} events would be waiting for keys. Await publish(), check the key store, or ` +
        `raise events.maxPending.`,
    );
  }
}
