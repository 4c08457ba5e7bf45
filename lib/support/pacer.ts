import { performance } from 'node:perf_hooks';
import { setImmediate } from 'node:timers/promises';

const SLICE_MS = 5;
const STEPS_PER_CLOCK_READ = 256;

/** Lets a long loop give the event loop a turn: `if (pacer.isDue()) await pacer.pause()`. */
export class Pacer {
  private steps = 0;
  /** Unset. Not 0, because a field that turns from an integer to a fraction makes V8 compile its users again. */
  private deadline = NaN;

  isDue(steps = 1): boolean {
    this.steps += steps;
    if (this.steps < STEPS_PER_CLOCK_READ) return false;
    this.steps = 0;
    const now = performance.now();
    this.deadline ||= now + SLICE_MS;
    return now > this.deadline;
  }

  async pause(): Promise<void> {
    await setImmediate();
    this.deadline = performance.now() + SLICE_MS;
  }
}

export async function mapPaced<From, To>(items: readonly From[], convert: (item: From) => To): Promise<To[]> {
  const results: To[] = [];
  const pacer = new Pacer();
  for (const item of items) {
    results.push(convert(item));
    if (pacer.isDue()) await pacer.pause();
  }
  return results;
}
