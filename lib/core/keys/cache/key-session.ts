import { performance } from 'node:perf_hooks';
import { cacheChannel } from '../../diagnostics';
import type { Freshness } from './freshness';
import type { KeyCache } from './key-cache';
import type { LookupBatcher, Rings } from './lookup-batcher';
import type { KeyRing } from './key-ring';

/** The keys of one operation. It says which it needs, loads them together, and at the end asks if they still hold. */
export class KeySession {
  private readonly rings: Rings = new Map();
  private readonly version: number;
  private readonly now = performance.now();
  private toRead: string[] = [];
  private toWrite: string[] = [];
  private hits = 0;
  // The fields of one subject come one after another, and a comparison is cheaper than a look-up.
  private lastNeeded?: string = undefined;
  private lastAsked?: string = undefined;
  private lastRing?: KeyRing = undefined;

  constructor(
    private readonly cache: KeyCache,
    private readonly batcher: LookupBatcher,
    private readonly freshness: Freshness,
  ) {
    this.version = cache.version;
  }

  /** Name the keys for writing first. Those are created if they are missing. */
  need(keyId: string, isForWriting: boolean): void {
    if (keyId === this.lastNeeded || this.rings.has(keyId)) return;
    this.lastNeeded = keyId;
    const ring = this.cache.get(keyId, this.now);
    this.rings.set(keyId, ring);
    this.lastAsked = keyId;
    this.lastRing = ring;
    // A cached tombstone refuses no write: the subject may have been reinstated elsewhere.
    if (ring && (ring.current || !isForWriting)) this.hits++;
    else (isForWriting ? this.toWrite : this.toRead).push(keyId);
  }

  /** Returns a promise only if the store must be asked. */
  load(): Promise<void> | undefined {
    const { toRead, toWrite } = this;
    const misses = toRead.length + toWrite.length;
    if (cacheChannel.hasSubscribers && this.hits + misses > 0)
      cacheChannel.publish({ hits: this.hits, misses });
    this.hits = 0;
    if (misses === 0) return undefined;
    [this.toRead, this.toWrite] = [[], []];
    return this.fetch(toWrite, true).then(() => this.fetch(toRead, false));
  }

  /** Reads keys again that lack a generation which a value names. */
  reload(keyIds: Iterable<string>): Promise<void> {
    return this.fetch([...new Set(keyIds)], false, true);
  }

  ringOf(keyId: string | undefined): KeyRing | undefined {
    if (keyId === undefined) return undefined;
    if (keyId !== this.lastAsked) {
      this.lastAsked = keyId;
      this.lastRing = this.rings.get(keyId);
    }
    return this.lastRing;
  }

  /** False if one of the keys was erased or replaced meanwhile, so that the work must be done again. */
  isStillValid(): boolean | Promise<boolean> {
    if (this.rings.size === 0) return true;
    return this.freshness.isFresh(performance.now())
      ? this.isUnchanged()
      : this.freshness.renew().then(() => this.isUnchanged());
  }

  private async fetch(keyIds: readonly string[], createsMissing: boolean, mustBeNew = false): Promise<void> {
    await this.batcher.fetch(keyIds, this.rings, createsMissing, mustBeNew);
    this.lastAsked = undefined;
  }

  private isUnchanged(): boolean {
    if (this.cache.version === this.version) return true;
    for (const ring of this.rings.values()) {
      if (ring && this.cache.hasChangedSince(this.version, ring.address)) return false;
    }
    return true;
  }
}
