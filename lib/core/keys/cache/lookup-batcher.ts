import { performance } from 'node:perf_hooks';
import { Pacer } from '../../../support/pacer';
import { chunksOf } from '../../../support/values';
import type { KeyCache } from './key-cache';
import { KeyRing } from './key-ring';
import type { KeyRingRepository, Lookup } from './key-ring-repository';

export type Rings = Map<string, KeyRing | undefined>;

/** Why keys are fetched. With none of these, any live key will do for reading. */
export interface FetchOptions {
  /** Creates the missing keys. It maps a key id to the length of its prefix, where that is known. */
  readonly toWrite?: ReadonlyMap<string, number | undefined>;
  readonly mustBeNew?: boolean;
  /** The keys to write with are not expected in the store. One that is there after all is still found. */
  readonly areLikelyNew?: boolean;
}

/** One trip to the store, which every caller that needs one of its keys shares. */
interface PendingBatch {
  readonly lookups: Lookup[];
  readonly isForWriting: boolean;
  /** The batcher's clock when the batch was sent, which tells whether that was before or after a caller asked. */
  sentAt: number;
  readonly answers: Map<string, KeyRing | Error | undefined>;
  readonly answered: Promise<void>;
}

/** Fills the cache, with one request for a key at a time, and one for all that is asked in the same tick. */
export class LookupBatcher {
  private clock = 0;
  private readonly batchByKeyId = new Map<string, PendingBatch>();
  /** The batches that can still be joined: one for writing, and one for reading. */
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
  async fetch(keyIds: readonly string[], into: Rings, options: FetchOptions): Promise<void> {
    const { toWrite, mustBeNew } = options;
    const askedAt = ++this.clock;
    const pacer = new Pacer();
    const isUsable = (ring: KeyRing | undefined): boolean =>
      !mustBeNew && (toWrite ? ring?.isWritable === true : ring?.current !== undefined);

    // A batch at a time, so that a million keys neither block the event loop nor flood the store.
    for (const chunk of chunksOf(keyIds, this.batchSize)) {
      const now = performance.now();
      // Another call may have fetched a key since this one found it missing.
      let wanted = chunk.filter((keyId) => {
        const ring = this.cache.get(keyId, now);
        if (isUsable(ring)) into.set(keyId, ring);
        return !isUsable(ring);
      });
      while (wanted.length > 0) {
        const batches = wanted.map((keyId) => this.batchByKeyId.get(keyId) ?? this.joinBatch(keyId, options));
        await Promise.all([...new Set(batches)].map(({ answered }) => answered));
        wanted = wanted.filter((keyId, index) => {
          const { answers, sentAt, isForWriting } = batches[index];
          const ring = answers.get(keyId);
          if (ring && !(ring instanceof KeyRing)) throw ring;
          const isFinal = sentAt > askedAt && answers.has(keyId) && (isForWriting || !toWrite);
          if (isFinal || isUsable(ring)) into.set(keyId, ring);
          return !isFinal && !isUsable(ring);
        });
      }
      if (pacer.isDue(this.batchSize)) await pacer.pause();
    }
  }

  private joinBatch(keyId: string, { toWrite, areLikelyNew }: FetchOptions): PendingBatch {
    const isForWriting = toWrite !== undefined;
    let batch = this.unsent.get(isForWriting);
    if (!batch || batch.lookups.length === this.batchSize) {
      const answered = Promise.resolve().then(() => this.send(next));
      const next: PendingBatch = { lookups: [], isForWriting, sentAt: 0, answers: new Map(), answered };
      this.unsent.set(isForWriting, (batch = next));
    }
    const cached = this.cache.peek(keyId);
    const isLikelyNew = isForWriting && areLikelyNew && !cached;
    batch.lookups.push({ keyId, prefixLength: toWrite?.get(keyId), cached, isLikelyNew });
    this.batchByKeyId.set(keyId, batch);
    return batch;
  }

  private async send(batch: PendingBatch): Promise<void> {
    const { lookups, isForWriting, answers } = batch;
    if (this.unsent.get(isForWriting) === batch) this.unsent.delete(isForWriting);
    batch.sentAt = ++this.clock;
    const { version } = this.cache;
    const expiresAt = performance.now() + this.maxAgeMs;
    try {
      const results = await this.repository.ringsOf(lookups, isForWriting);
      lookups.forEach(({ keyId }, index) => {
        const result = results[index];
        const ring = result instanceof KeyRing ? result : undefined;
        // The key changed while the answer was on its way, so it is left out and its callers ask again.
        if (ring && this.cache.hasChangedSince(version, ring.address)) return;
        if (ring) [ring.expiresAt, ring.version] = [expiresAt, version];
        this.cache.set(keyId, ring);
        answers.set(keyId, result);
      });
    } finally {
      for (const { keyId } of lookups) this.batchByKeyId.delete(keyId);
    }
  }
}
