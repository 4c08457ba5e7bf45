import { performance } from 'node:perf_hooks';
import { chunksOf } from '../../../support/values';
import { Pacer } from '../../../support/pacer';
import type { KeyCache } from './key-cache';
import type { KeyRingRepository } from './key-ring-repository';
import type { KeyRing } from './key-ring';

export type Rings = Map<string, KeyRing | undefined>;

/** One trip to the store, which every caller that needs one of its keys shares. */
interface Flight {
  readonly keyIds: string[];
  /** The value of the batcher's clock when it left. */
  leftAt: number;
  readonly rings: Rings;
  readonly landed: Promise<void>;
}

/** Fills the cache, with one request for a key at a time, and one for all that is asked in the same tick. */
export class LookupBatcher {
  private clock = 0;
  private readonly flights = new Map<string, Flight>();
  private readonly boarding = new Map<boolean, Flight>();

  constructor(
    private readonly repository: KeyRingRepository,
    private readonly cache: KeyCache,
    private readonly batchSize: number,
    private readonly maxAgeMs: number,
  ) {}

  /**
   * Puts the store's ring for each key id in `into`. A key that is absent or erased, and with `mustBeNew` any key,
   * counts only if it was read after this call began: another instance may just have changed it.
   */
  async fetch(
    keyIds: readonly string[],
    into: Rings,
    createsMissing: boolean,
    mustBeNew = false,
  ): Promise<void> {
    const askedAt = ++this.clock;
    const pacer = new Pacer();
    // A batch at a time, so that a million keys neither block the event loop nor flood the store.
    for (let wanted of chunksOf(keyIds, this.batchSize)) {
      while (wanted.length > 0) {
        const flights = wanted.map((keyId) => this.flights.get(keyId) ?? this.board(keyId, createsMissing));
        await Promise.all([...new Set(flights)].map(({ landed }) => landed));
        wanted = wanted.filter((keyId, index) => {
          const { rings, leftAt } = flights[index];
          const ring = rings.get(keyId);
          const isUsable = ring ? ring.current && !mustBeNew : false;
          const isFinal = leftAt > askedAt && (ring ? true : rings.has(keyId) && !createsMissing);
          if (isUsable || isFinal) into.set(keyId, ring);
          return !isUsable && !isFinal;
        });
      }
      if (pacer.isDue(this.batchSize)) await pacer.pause();
    }
  }

  private board(keyId: string, createsMissing: boolean): Flight {
    let flight = this.boarding.get(createsMissing);
    if (!flight || flight.keyIds.length === this.batchSize) {
      const landed = Promise.resolve().then(() => this.fly(next, createsMissing));
      const next: Flight = { keyIds: [], leftAt: 0, rings: new Map(), landed };
      this.boarding.set(createsMissing, (flight = next));
    }
    flight.keyIds.push(keyId);
    this.flights.set(keyId, flight);
    return flight;
  }

  private async fly(flight: Flight, createsMissing: boolean): Promise<void> {
    if (this.boarding.get(createsMissing) === flight) this.boarding.delete(createsMissing);
    flight.leftAt = ++this.clock;
    const { version } = this.cache;
    const expiresAt = performance.now() + this.maxAgeMs;
    try {
      const rings = await this.repository.load(flight.keyIds, createsMissing);
      flight.keyIds.forEach((keyId, index) => {
        const ring = rings[index] && this.cache.withoutDestroyed(rings[index]);
        // Erased while it was on its way: the callers ask again.
        if (ring && this.cache.hasChangedSince(version, ring.address)) return;
        if (ring) ring.expiresAt = expiresAt;
        this.cache.set(keyId, ring);
        flight.rings.set(keyId, ring);
      });
    } finally {
      for (const keyId of flight.keyIds) this.flights.delete(keyId);
    }
  }
}
