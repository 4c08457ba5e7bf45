import { performance } from 'node:perf_hooks';
import { chunksOf } from '../../../support/values';
import { Pacer } from '../../../support/pacer';
import type { KeyCache } from './key-cache';
import type { KeyRingRepository } from './key-ring-repository';
import type { KeyRing } from './key-ring';

export type Rings = Map<string, KeyRing | undefined>;

/** One trip to the store, which every caller that needs one of its keys shares. */
interface PendingBatch {
  readonly keyIds: string[];
  /** The batcher's clock when the batch was sent, which tells whether that was before or after a caller asked. */
  sentAt: number;
  readonly rings: Rings;
  readonly answered: Promise<void>;
}

/** Fills the cache, with one request for a key at a time, and one for all that is asked in the same tick. */
export class LookupBatcher {
  private clock = 0;
  private readonly batchByKeyId = new Map<string, PendingBatch>();
  /** The batches that can still be joined: one that creates missing keys, and one that does not. */
  private readonly unsent = new Map<boolean, PendingBatch>();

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
      if (!mustBeNew) wanted = this.takeCached(wanted, into);
      while (wanted.length > 0) {
        const batches = wanted.map(
          (keyId) => this.batchByKeyId.get(keyId) ?? this.joinBatch(keyId, createsMissing),
        );
        await Promise.all([...new Set(batches)].map(({ answered }) => answered));
        wanted = wanted.filter((keyId, index) => {
          const { rings, sentAt } = batches[index];
          const ring = rings.get(keyId);
          const isUsable = ring ? ring.current && !mustBeNew : false;
          const isFinal = sentAt > askedAt && (ring ? true : rings.has(keyId) && !createsMissing);
          if (isUsable || isFinal) into.set(keyId, ring);
          return !isUsable && !isFinal;
        });
      }
      if (pacer.isDue(this.batchSize)) await pacer.pause();
    }
  }

  /** Another call may have fetched a key since this one found it missing. Returns the key ids that still are. */
  private takeCached(keyIds: readonly string[], into: Rings): string[] {
    const now = performance.now();
    return keyIds.filter((keyId) => {
      const ring = this.cache.get(keyId, now);
      if (ring?.current) into.set(keyId, ring);
      return !ring?.current;
    });
  }

  private joinBatch(keyId: string, createsMissing: boolean): PendingBatch {
    let batch = this.unsent.get(createsMissing);
    if (!batch || batch.keyIds.length === this.batchSize) {
      const answered = Promise.resolve().then(() => this.send(next, createsMissing));
      const next: PendingBatch = { keyIds: [], sentAt: 0, rings: new Map(), answered };
      this.unsent.set(createsMissing, (batch = next));
    }
    batch.keyIds.push(keyId);
    this.batchByKeyId.set(keyId, batch);
    return batch;
  }

  private async send(batch: PendingBatch, createsMissing: boolean): Promise<void> {
    if (this.unsent.get(createsMissing) === batch) this.unsent.delete(createsMissing);
    batch.sentAt = ++this.clock;
    const { version } = this.cache;
    const expiresAt = performance.now() + this.maxAgeMs;
    try {
      const rings = await this.repository.ringsOf(batch.keyIds, createsMissing);
      batch.keyIds.forEach((keyId, index) => {
        const ring = rings[index] && this.cache.withoutDestroyed(rings[index]);
        // The key changed while the answer was on its way, so it is left out and its callers ask again.
        if (ring && this.cache.hasChangedSince(version, ring.address)) return;
        if (ring) ring.expiresAt = expiresAt;
        this.cache.set(keyId, ring);
        batch.rings.set(keyId, ring);
      });
    } finally {
      for (const keyId of batch.keyIds) this.batchByKeyId.delete(keyId);
    }
  }
}
