import { Pacer } from '../../../support/pacer';
import { chunksOf } from '../../../support/values';
import type { Ordering } from './collation';

/** So many values are sorted without a pause. */
const RUN_LENGTH = 512;

/** Only the first `count` different values are of use, from the high end if `isDescending`. */
export interface Lead {
  readonly count: number;
  readonly isDescending: boolean;
}

/** Numbers that sort as the values do. Equal values have equal ranks. */
export interface Ranks<Id> {
  readonly ranks: ReadonlyMap<Id, number>;
  /** The rank of every value that is behind the lead. */
  readonly ofOthers: number;
}

interface Entry<Id> {
  readonly id: Id;
  readonly key: string;
}

/** Sorts values that come in batches. With a lead, it forgets each value as soon as that is known to be behind it. */
export class Ranking<Id> {
  private entries: Entry<Id>[] = [];
  private lastInLead?: string;
  private sortsAt: number;
  private readonly direction: number;

  constructor(
    private readonly order: Ordering,
    private readonly lead?: Lead,
  ) {
    this.direction = lead?.isDescending ? -1 : 1;
    this.sortsAt = lead ? 2 * lead.count : Infinity;
  }

  add(id: Id, value: string): void {
    const key = this.order.keyOf(value);
    if (this.lastInLead === undefined || this.compare(key, this.lastInLead) <= 0)
      this.entries.push({ id, key });
  }

  /** To be called between batches. */
  async shrink(): Promise<void> {
    if (this.entries.length >= this.sortsAt) await this.sort();
  }

  async finish(): Promise<Ranks<Id>> {
    await this.sort();
    const ranks = new Map<Id, number>();
    const pacer = new Pacer();
    let rank = 0;
    for (const [at, { id, key }] of this.entries.entries()) {
      if (at === 0 || this.compare(this.entries[at - 1].key, key) !== 0) rank++;
      ranks.set(id, rank * this.direction);
      if (pacer.isDue()) await pacer.pause();
    }
    return { ranks, ofOthers: (rank + 1) * this.direction };
  }

  private compare(a: string, b: string): number {
    return this.order.compare(a, b) * this.direction;
  }

  private async sort(): Promise<void> {
    const sorted = await sortPaced(this.entries, (a, b) => this.compare(a.key, b.key));
    this.entries = sorted;
    if (!this.lead) return;
    // Equal values count as one, since a later term of the order decides between them and DISTINCT may merge them.
    const pacer = new Pacer();
    for (let [at, different] = [1, 1]; at < sorted.length; at++) {
      if (this.compare(sorted[at - 1].key, sorted[at].key) !== 0 && ++different > this.lead.count) {
        this.lastInLead = sorted[at - 1].key;
        sorted.length = at;
      }
      if (pacer.isDue()) await pacer.pause();
    }
    this.sortsAt = 2 * sorted.length;
  }
}

/** A merge sort that gives the event loop its turns, which `Array.prototype.sort` cannot. */
async function sortPaced<T>(items: readonly T[], compare: (a: T, b: T) => number): Promise<T[]> {
  const pacer = new Pacer();
  const runs: T[][] = [];
  for (const run of chunksOf(items, RUN_LENGTH)) {
    runs.push(run.toSorted(compare));
    if (pacer.isDue(RUN_LENGTH)) await pacer.pause();
  }
  while (runs.length > 1) {
    const [left, right] = runs.splice(0, 2);
    const merged: T[] = [];
    let [inLeft, inRight] = [0, 0];
    while (inLeft < left.length && inRight < right.length) {
      merged.push(compare(left[inLeft], right[inRight]) <= 0 ? left[inLeft++] : right[inRight++]);
      if (pacer.isDue()) await pacer.pause();
    }
    runs.push(merged.concat(left.slice(inLeft), right.slice(inRight)));
  }
  return runs.at(0) ?? [];
}
