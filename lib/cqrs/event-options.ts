import { rejectUnknownOptions, wholeNumber } from '../core/spi';

/** Events that did not reach the publisher, or did not reach the handlers. */
export interface EventFailure {
  readonly direction: 'outgoing' | 'incoming';
  /** The events as they were given to the bus. Outgoing ones are clear, so do not log them. */
  readonly events: readonly unknown[];
  readonly error: unknown;
}

/** How events wait for their keys. */
export interface EventProtectionOptions {
  /** Told of each failure, whether or not anyone awaits the call. Default: an error in Nest's log. */
  onFailure?: (failure: EventFailure) => unknown;
  /** The most events that may wait in each direction. Any more fail at once, but for one batch when none waits. Default 10,000. */
  maxPending?: number;
  /** How long an event waits for a key store that is down. Default 2000. */
  retryForMs?: number;
}

/** @internal */
export function limitsOf(options: EventProtectionOptions): { maxPending: number; retryForMs: number } {
  rejectUnknownOptions('events', options, ['onFailure', 'maxPending', 'retryForMs']);
  return {
    maxPending: wholeNumber('maxPending', options.maxPending, 10_000),
    retryForMs: wholeNumber('retryForMs', options.retryForMs, 2000, 0),
  };
}
