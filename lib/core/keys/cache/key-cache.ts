import { LRUCache } from 'lru-cache';
import type { Sighting } from '../state/sighting';
import type { CheckedCache } from '../state/store-check';
import type { KeyRing } from './key-ring';

const MOST_CHANGES_REMEMBERED = 10_000;

/**
 * The bounded cache of key rings. It also remembers which keys changed lately, so that a look-up or an
 * encryption that was under way during an erasure can tell.
 */
export class KeyCache implements CheckedCache {
  /** Counts invalidations. Note it before reading a key, and pass it to `hasChangedSince`. */
  version = 0;
  /** Any key may have changed up to this version. */
  private forgottenUpTo = 0;
  /** The version of each address's last change, the latest last. */
  private readonly changes = new Map<string, number>();
  private readonly keyIdsByAddress = new Map<string, string>();
  private readonly rings: LRUCache<string, KeyRing>;

  constructor(size: number) {
    this.rings = new LRUCache({
      max: size,
      dispose: ({ address }): void => void this.keyIdsByAddress.delete(address),
    });
  }

  get size(): number {
    return this.rings.size;
  }

  get(keyId: string, now: number): KeyRing | undefined {
    const ring = this.rings.get(keyId);
    return ring && ring.expiresAt > now ? ring : undefined;
  }

  /** Also gives a ring that has expired. */
  peek(keyId: string): KeyRing | undefined {
    return this.rings.peek(keyId);
  }

  set(keyId: string, ring: KeyRing | undefined): void {
    this.rings.set(keyId, ring);
    if (ring) this.keyIdsByAddress.set(ring.address, keyId);
  }

  latestSightings(limit: number): Sighting[] {
    const sightings: Sighting[] = [];
    for (const ring of this.rings.values()) if (sightings.push(ring.sighting) === limit) break;
    return sightings;
  }

  hasChangedSince(version: number, address: string): boolean {
    return version !== this.version && Math.max(this.forgottenUpTo, this.changes.get(address) ?? 0) > version;
  }

  invalidate(address: string): void {
    this.changes.delete(address);
    this.changes.set(address, ++this.version);
    if (this.changes.size > MOST_CHANGES_REMEMBERED) this.forgetOlderChanges();
    const keyId = this.keyIdsByAddress.get(address);
    if (keyId !== undefined) this.rings.delete(keyId);
  }

  invalidateAll(): void {
    this.forgottenUpTo = ++this.version;
    this.changes.clear();
    this.rings.clear();
  }

  private forgetOlderChanges(): void {
    for (const [address, version] of this.changes) {
      if (this.changes.size <= MOST_CHANGES_REMEMBERED / 2) return;
      this.changes.delete(address);
      this.forgottenUpTo = version;
    }
  }
}
