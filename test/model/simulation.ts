import { performance } from 'node:perf_hooks';

const EPOCH = Date.UTC(2030, 0, 1);
const realSetImmediate = setImmediate;

/** A seeded source of chance, and a clock that moves only when it is told to. */
export class Simulation {
  static current: Simulation;
  now = 0;
  private state: number;
  /** The latest first. */
  private timers: { at: number; run: () => void }[] = [];

  constructor(seed: number) {
    this.state = Math.imul(seed, 0x9e3779b1) | 1;
    for (let round = 0; round < 8; round++) this.random();
    Simulation.current = this;
  }

  /** Xorshift. */
  random() {
    this.state ^= this.state << 13;
    this.state ^= this.state >>> 17;
    this.state ^= this.state << 5;
    return (this.state >>> 0) / 2 ** 32;
  }

  pick<T>(choices: readonly T[]) {
    return choices[Math.floor(this.random() * choices.length)];
  }

  after(ms: number, run: () => void) {
    const timer = { at: this.now + ms, run };
    this.timers.splice(this.timers.findLastIndex(({ at }) => at > timer.at) + 1, 0, timer);
    return timer;
  }

  cancel(timer) {
    const index = this.timers.lastIndexOf(timer);
    if (index >= 0) this.timers.splice(index, 1);
  }

  /** Runs the timers of that long, or all that there are, and lets every promise settle after each. */
  async run(ms = Infinity) {
    const end = this.now + ms;
    for (;;) {
      await new Promise((resolve) => realSetImmediate(resolve));
      if (!(this.timers.at(-1)?.at <= end)) break;
      const { at, run } = this.timers.pop();
      this.now = Math.max(this.now, at);
      run();
    }
    if (ms !== Infinity) this.now = Math.max(this.now, end);
  }
}

class SimulatedDate extends Date {
  constructor(...given: []) {
    super(...((given.length > 0 ? given : [Date.now()]) as []));
  }
}

/** Puts the clocks, timers and `Math.random` of this process on the current simulation. Returns what undoes that. */
export function simulateTime() {
  const replacements: [object, string, unknown][] = [
    // No two readings are equal, as on a real clock.
    [performance, 'now', () => (Simulation.current.now += 1e-6)],
    [Date, 'now', () => EPOCH + Math.floor(Simulation.current.now)],
    [globalThis, 'Date', SimulatedDate],
    [Math, 'random', () => Simulation.current.random()],
    [globalThis, 'setTimeout', (run, ms) => Simulation.current.after(ms, run)],
    [globalThis, 'clearTimeout', (timer) => Simulation.current.cancel(timer)],
    [process, 'emitWarning', () => undefined],
    // Most errors here are expected, and their stacks would take much of the time.
    [Error, 'stackTraceLimit', 0],
  ];
  const originals = replacements.map(([owner, name]) => owner[name]);
  for (const [owner, name, replacement] of replacements) owner[name] = replacement;
  return () => replacements.forEach(([owner, name], index) => (owner[name] = originals[index]));
}

export const simulatedTimeOf = (date: string) => Date.parse(date) - EPOCH + 1;
