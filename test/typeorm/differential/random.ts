import { hash } from 'node:crypto';

/** Choices that depend on the seed alone, so that a history that fails can be run again. */
export class Random {
  private drawn = 0;

  constructor(private readonly seed: number) {}

  below(limit: number) {
    return hash('sha256', `${this.seed}:${this.drawn++}`, 'buffer').readUInt32BE() % limit;
  }

  chance(percent = 50) {
    return this.below(100) < percent;
  }

  pick<T>(choices: readonly T[]) {
    return choices[this.below(choices.length)];
  }

  list<T>(least: number, most: number, make: (at: number) => T) {
    return Array.from({ length: least + this.below(most - least + 1) }, (_, at) => make(at));
  }

  /** Each property with the given chance. */
  some<T extends object>(all: T, percent = 50): Partial<T> {
    return Object.fromEntries(Object.entries(all).filter(() => this.chance(percent))) as Partial<T>;
  }
}
