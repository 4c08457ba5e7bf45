import { performance } from 'node:perf_hooks';
import { cacheChannel } from '../diagnostics';
import type { Freshness } from './freshness';
import type { KeyCache } from './key-cache';
import type { KeyFetcher, Rings } from './key-fetcher';
import type { KeyRing } from './key-ring';

/** The keys of one operation. It says which it needs, loads them together, and at the end asks if they still hold. */
export class KeySession {
  private readonly rings: Rings = new Map();
  private readonly version: number;
  private readonly now = performance.now();
  private toRead: string[] = [];
  private toWrite: string[] = [];
  private readonly fromCache: string[] = [];
  private lastNeeded?: string;

  constructor(
    private readonly cache: KeyCache,
    private readonly fetcher: KeyFetcher,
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
    // A cached tombstone refuses no write: the subject may have been reinstated elsewhere.
    if (ring && (ring.current || !isForWriting)) this.fromCache.push(keyId);
    else (isForWriting ? this.toWrite : this.toRead).push(keyId);
  }

  /** Returns a promise only if the store must be asked. */
  load(): Promise<void> | undefined {
    const { toRead, toWrite } = this;
    const misses = toRead.length + toWrite.length;
    if (cacheChannel.hasSubscribers && this.rings.size > 0)
      cacheChannel.publish({ hits: this.fromCache.length, misses });
    if (misses === 0) return undefined;
    [this.toRead, this.toWrite] = [[], []];
    return this.fetcher
      .fetch(toWrite, this.rings, true)
      .then(() => this.fetcher.fetch(toRead, this.rings, false));
  }

  /** Reads keys again that lack a generation which a value names. */
  reload(keyIds: Iterable<string>): Promise<void> {
    return this.fetcher.fetch([...new Set(keyIds)], this.rings, false, true);
  }

  ringOf(keyId: string | undefined): KeyRing | undefined {
    return keyId === undefined ? undefined : this.rings.get(keyId);
  }

  /** False if one of the keys was erased or replaced meanwhile, so that the work must be done again. */
  isStillValid(): boolean | Promise<boolean> {
    if (this.rings.size === 0) return true;
    return this.freshness.isFresh(performance.now())
      ? this.isUnchanged()
      : this.freshness.renew().then(() => this.isUnchanged());
  }

  private isUnchanged(): boolean {
    if (this.cache.version === this.version) return true;
    for (const ring of this.rings.values()) {
      if (ring && this.cache.hasChangedSince(this.version, ring.address)) return false;
    }
    return true;
  }
}
