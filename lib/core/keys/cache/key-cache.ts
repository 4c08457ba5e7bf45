import { LRUCache } from 'lru-cache';
import type { Invalidator } from '../state/record-writer';
import type { KeyRing } from './key-ring';

const MOST_CHANGES_REMEMBERED = 10_000;

/**
 * The bounded cache of key rings. It also remembers which keys changed lately, so that a look-up or an
 * encryption that was under way during an erasure can tell.
 */
export class KeyCache implements Invalidator {
  /** Counts invalidations. Note it before reading a key, and pass it to `hasChangedSince`. */
  version = 0;
  private clearedAt = 0;
  private readonly changes = new Map<string, { version: number; destroyed?: readonly string[] }>();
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

  set(keyId: string, ring: KeyRing | undefined): void {
    this.rings.set(keyId, ring);
    if (ring) this.keyIdsByAddress.set(ring.address, keyId);
  }

  hasChangedSince(version: number, address: string): boolean {
    return (
      version !== this.version && Math.max(this.clearedAt, this.changes.get(address)?.version ?? 0) > version
    );
  }

  /** A replica may still hand out a key that is known here to be destroyed. */
  withoutDestroyed(ring: KeyRing): KeyRing {
    const destroyed = this.changes.get(ring.address)?.destroyed;
    return destroyed?.length ? ring.without(destroyed.map((id) => parseInt(id, 16))) : ring;
  }

  invalidate(address: string, destroyed = this.changes.get(address)?.destroyed): void {
    if (this.changes.size === MOST_CHANGES_REMEMBERED) {
      this.changes.clear();
      this.clearedAt = this.version;
    }
    this.changes.set(address, { version: ++this.version, destroyed });
    const keyId = this.keyIdsByAddress.get(address);
    if (keyId !== undefined) this.rings.delete(keyId);
  }

  invalidateAll(): void {
    this.clearedAt = ++this.version;
    this.changes.clear();
    this.rings.clear();
  }
}
