import { AsyncResource } from 'node:async_hooks';
import { performance } from 'node:perf_hooks';

const TICK_MS = 1000;
const BUSY_FOR_MS = 10_000;
const FIRST_IDLE_PERIOD_MS = 15_000;
const LONGEST_IDLE_PERIOD_MS = 60 * 60_000;

/**
 * Calls `poll` each second for a while after `isBusy` said so, and then ever more seldom. The pauses come to outlast
 * any pool's idle time-out, so that its connections close and a process that is done can end by itself.
 */
export class IdlePoll {
  /** The timer must not run in the context of whichever request or transaction happened to start it. */
  private readonly context = new AsyncResource('nestjs-gdpr');
  private timer?: NodeJS.Timeout;
  private busyAt = 0;
  private polledAt = 0;

  constructor(
    private readonly isBusy: () => boolean,
    private readonly poll: () => void,
  ) {}

  /** Polls at once, and from then on. */
  start(): void {
    this.busyAt = performance.now();
    this.context.runInAsyncScope(() => {
      this.timer ??= tickWhileAlive(new WeakRef(this));
      this.tick();
    });
  }

  stop(): void {
    clearInterval(this.timer);
    this.timer = undefined;
  }

  tick(): void {
    const now = performance.now();
    if (this.isBusy()) this.busyAt = now;
    const idleAtLastPoll = this.polledAt - this.busyAt;
    const periodMs = Math.min(Math.max(FIRST_IDLE_PERIOD_MS, idleAtLastPoll), LONGEST_IDLE_PERIOD_MS);
    if (now - this.busyAt > BUSY_FOR_MS && now - this.polledAt < periodMs) return;
    this.polledAt = now;
    this.poll();
  }
}

function tickWhileAlive(target: WeakRef<IdlePoll>): NodeJS.Timeout {
  const timer = setInterval(() => {
    const poll = target.deref();
    if (poll) poll.tick();
    else clearInterval(timer);
  }, TICK_MS);
  return timer.unref();
}
