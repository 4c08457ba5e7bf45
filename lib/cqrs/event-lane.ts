import { Logger } from '@nestjs/common';
import { ErrorCode, GdprException, KeyStoreUnavailableException } from '../core';
import { OrderedQueue } from '../core/messages/ordered-queue';
import { copyGraph } from '../core/objects/walk/copy';
import { TEMP } from '../core/schema/schema';
import { rejectUnknownOptions, wholeNumber } from '../core/spi';
import { retry } from '../support/retry';
import { typeNameOf } from '../support/values';
import type { EventFailure, EventProtectionOptions } from './event-options';

const FIRST_RETRY_MS = 50;
const LONGEST_RETRY_MS = 1000;

/** One direction of a bus: events wait here for their keys, in order and in bounded number. */
export class EventLane {
  private readonly queue = new OrderedQueue();
  private readonly unsettled = new Set<Promise<unknown>>();
  private readonly maxPending: number;
  private readonly retryForMs: number;
  private readonly onFailure: (failure: EventFailure) => unknown;

  constructor(
    private readonly direction: EventFailure['direction'],
    options: EventProtectionOptions,
  ) {
    rejectUnknownOptions('events', options, ['onFailure', 'maxPending', 'retryForMs']);
    this.maxPending = wholeNumber('maxPending', options.maxPending, 10_000);
    this.retryForMs = wholeNumber('retryForMs', options.retryForMs, 2000, 0);
    this.onFailure = options.onFailure ?? logFailure;
  }

  get isEmpty(): boolean {
    return this.queue.waiting === 0;
  }

  get isSettled(): boolean {
    return this.unsettled.size === 0;
  }

  /** Converts copies of the events and hands them over in turn. The promise may be dropped: failures are reported. */
  pass<Result>(
    events: readonly unknown[],
    convert: (copies: unknown[]) => Promise<unknown>,
    handOver: (copies: unknown[]) => Result | Promise<Result>,
  ): Promise<Result> {
    const passed =
      !this.isEmpty && this.queue.waiting + events.length > this.maxPending
        ? Promise.reject(this.overflow())
        : this.queue.add(this.converted(events, convert), handOver, events.length);
    const reported = passed
      .catch((error: unknown) => this.report({ direction: this.direction, events, error }))
      .finally(() => this.unsettled.delete(reported));
    this.unsettled.add(reported);
    return passed;
  }

  /** Resolves once the events that wait now have been handed over. */
  flushed(): Promise<void> {
    return this.queue.flushed();
  }

  /** Also waits for what they were handed to, and for the failure handler. */
  async settled(): Promise<void> {
    await Promise.all(this.unsettled);
  }

  private async converted(
    events: readonly unknown[],
    convert: (copies: unknown[]) => Promise<unknown>,
  ): Promise<unknown[]> {
    // Each copy starts before the caller can change its event.
    const copies = await Promise.all(events.map((event) => copyGraph(TEMP, event)));
    await retry(() => convert(copies), {
      forMs: this.retryForMs,
      firstPauseMs: FIRST_RETRY_MS,
      longestPauseMs: LONGEST_RETRY_MS,
      retriesError: (error) => error instanceof KeyStoreUnavailableException,
    });
    return copies;
  }

  private async report(failure: EventFailure): Promise<void> {
    try {
      await this.onFailure(failure);
    } catch (error) {
      logFailure(failure);
      new Logger('GdprEvents').error(`The onFailure handler threw a ${typeNameOf(error)}.`);
    }
  }

  private overflow(): Error {
    return new KeyStoreUnavailableException(
      ErrorCode.EventNotDelivered,
      `More than ${this.maxPending} events would be waiting for keys. Await publish(), check the key store, or ` +
        `raise events.maxPending.`,
    );
  }
}

function logFailure({ direction, events, error }: EventFailure): void {
  const names = [...new Set(events.map(typeNameOf))].join(', ');
  // Anyone else's message may quote the event.
  const why = error instanceof GdprException ? error.message : `A ${typeNameOf(error)} was thrown.`;
  new Logger('GdprEvents').error(
    `${events.length} ${direction} event(s) (${names}) were not delivered. ${why} Set events.onFailure to keep them.`,
  );
}
