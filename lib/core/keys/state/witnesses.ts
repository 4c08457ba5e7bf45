import { isTombstone, type KeyRecord } from '../store/key-record';
import { type Sighting, sightingOf } from './sighting';
import { parseStamp, type Stamp } from './write-stamps';

/** With this many stamps noted, those that add nothing are sorted out. */
const MOST_STAMPS = 4000;

/**
 * The few records that an instance reads again to learn whether the store has gone back. Creating a key leaves no
 * ledger record, and reading every cached key again would cost too much. But a restore loses all that was written
 * after some moment, so if it lost any key that was seen here, it lost one of the latest.
 */
export class Witnesses {
  /** One record for each write. */
  private readonly byStamp = new Map<string, Sighting>();
  /** Older releases stamp nothing. Of their keys, the ones that were read last stand in for the latest. */
  private readonly unstamped = new Map<string, Sighting>();
  /** Tombstones, whose ledger records may not have been seen yet. They are checked once. */
  private readonly erased = new Map<string, Sighting>();
  /** What an answer of the store has contradicted. It is checked until it is found to hold. */
  private readonly doubted = new Set<Sighting>();
  /** The latest erasure shows a restore of the keys without the ledger. */
  private lastErasure?: Sighting;
  private passedAt = Date.now();
  /** The witnesses of the last check, which stay until the next one has passed. */
  private confirmed = new Set<Sighting>();

  /** `size` bounds each kind of witness. */
  constructor(private readonly size: number) {}

  /** True if so many new keys have been seen that they should be checked now. */
  add(records: Iterable<KeyRecord>): boolean {
    for (const record of records) {
      const { stamp, destroyed } = record;
      if (destroyed.length > 0) this.addLatest(this.erased, record);
      if (stamp !== undefined) {
        if (!this.byStamp.has(stamp)) this.byStamp.set(stamp, sightingOf(record));
      } else if (!isTombstone(record)) this.addLatest(this.unstamped, record);
    }
    if (this.byStamp.size < MOST_STAMPS) return false;
    this.dropOldStamps();
    return this.byStamp.size > MOST_STAMPS / 2;
  }

  addErasure(erasure: Sighting): void {
    this.lastErasure = erasure;
  }

  doubt(sighting: Sighting): void {
    this.doubted.add(sighting);
  }

  /** What a check must find again. The `writes` stand for other keys too. */
  list(): { writes: Sighting[]; others: Sighting[] } {
    this.dropOldStamps();
    const others = [...this.unstamped.values(), ...this.erased.values(), ...this.doubted];
    return { writes: [...this.byStamp.values()], others: others.concat(this.lastErasure ?? []) };
  }

  /** For a record that the store still has, or that has been dealt with otherwise. */
  settle(sighting: Sighting): void {
    this.doubted.delete(sighting);
    if (this.erased.get(sighting.address) === sighting) this.erased.delete(sighting.address);
  }

  /**
   * After a check that began at `startedAt` has passed. Only now may a later write stand for an earlier one, since
   * until then a restore may have come between the two.
   */
  confirm(checked: readonly Sighting[], proven: readonly Sighting[], startedAt: number): void {
    this.confirmed = new Set(latestOf(proven.map(withStamp), this.size).map(({ sighting }) => sighting));
    for (const sighting of checked)
      if (!this.confirmed.has(sighting)) this.byStamp.delete(sighting.stamp as string);
    this.passedAt = startedAt;
  }

  /** A restore since the last check may have fallen between any two of the writes since, so those all stay. */
  private dropOldStamps(): void {
    if (this.byStamp.size <= this.size) return;
    const old = [...this.byStamp.values()]
      .filter((sighting) => !this.confirmed.has(sighting))
      .map(withStamp)
      .filter(({ at }) => at < this.passedAt)
      .sort(newestFirst);
    const kept = new Set([...old.slice(0, this.size), ...latestOf(old, this.size)]);
    for (const write of old) if (!kept.has(write)) this.byStamp.delete(write.sighting.stamp as string);
  }

  private addLatest(latest: Map<string, Sighting>, record: KeyRecord): void {
    latest.set(record.address, sightingOf(record));
    if (latest.size > this.size) latest.delete(latest.keys().next().value as string);
  }
}

interface Write extends Stamp {
  readonly sighting: Sighting;
}

function withStamp(sighting: Sighting): Write {
  return { ...parseStamp(sighting.stamp as string), sighting };
}

function newestFirst(a: Write, b: Write): number {
  return b.at - a.at;
}

/** The newest of the writes that no other is known to have come after. */
function latestOf(writes: readonly Write[], limit: number): Write[] {
  const settled = new Map<string, number>();
  for (const { writer, settledBefore } of writes)
    settled.set(writer, Math.max(settled.get(writer) ?? 0, settledBefore));
  return writes
    .filter(({ writer, at }) => at >= (settled.get(writer) as number))
    .sort(newestFirst)
    .slice(0, limit);
}
