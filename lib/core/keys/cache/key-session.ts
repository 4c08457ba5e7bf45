import { performance } from 'node:perf_hooks';
import { cacheChannel } from '../../diagnostics';
import type { AccessLevel } from '../state/access-grants';
import type { Freshness } from '../state/freshness';
import type { KeyAdder } from '../state/key-adder';
import type { KeyLayout } from '../state/key-layout';
import type { Access } from '../state/key-rules';
import type { StoreView } from '../state/store-view';
import type { RetentionTerm } from '../store/key-record';
import type { KeyCache } from './key-cache';
import type { KeyRing } from './key-ring';
import type { FetchOptions, LookupBatcher, Rings } from './lookup-batcher';
import { RetentionNeeds } from './retention-needs';

/** What all sessions of an engine share. */
export interface SessionParts {
  readonly cache: KeyCache;
  readonly batcher: LookupBatcher;
  readonly freshness: Freshness;
  readonly view: StoreView;
  readonly layout: KeyLayout;
  readonly adder: KeyAdder;
}

/** The keys of one operation. It says which it needs, loads them together, and at the end asks if they still hold. */
export class KeySession {
  readonly layout: KeyLayout;
  private readonly cache: KeyCache;
  private readonly rings: Rings = new Map();
  private version: number;
  private readonly now = performance.now();
  private toRead: string[] = [];
  private toWrite?: Map<string, number | undefined> = undefined;
  private retention?: RetentionNeeds = undefined;
  private isWriting = false;
  /** False while only what was already known has been used since the view was last found fresh. */
  private needsFreshView = true;
  private hits = 0;
  // The fields of one subject come one after another, and a comparison is cheaper than a look-up.
  private lastNeeded?: string = undefined;
  private lastAsked?: string = undefined;
  private lastRing?: KeyRing = undefined;

  constructor(
    private readonly parts: SessionParts,
    /** What this operation may do in spite of a restriction. */
    readonly access?: AccessLevel,
  ) {
    this.layout = parts.layout;
    this.cache = parts.cache;
    this.version = parts.cache.version;
  }

  /** Name the keys for writing first. Those are created if they are missing, and remember `prefixLength`. */
  need(keyId: string, isForWriting: boolean, prefixLength?: number): void {
    if (keyId === this.lastNeeded || this.rings.has(keyId)) return;
    this.lastNeeded = keyId;
    this.isWriting ||= isForWriting;
    const ring = this.cache.get(keyId, this.now);
    this.rings.set(keyId, ring);
    this.lastAsked = keyId;
    this.lastRing = ring;
    // A cached tombstone refuses no write: the subject may have been reinstated elsewhere.
    if (ring && (ring.isWritable || !isForWriting)) this.hits++;
    else if (isForWriting) (this.toWrite ??= new Map()).set(keyId, prefixLength);
    else this.toRead.push(keyId);
  }

  /** Call it after `need`. The key is made unless the subject may not be written for. */
  needRetention(keyId: string, term: RetentionTerm): void {
    (this.retention ??= new RetentionNeeds(this, this.parts.adder)).add(keyId, term);
  }

  /** Returns a promise only if the store must be asked. */
  load(areLikelyNew = false): Promise<void> | undefined {
    const { retention } = this;
    const loading = this.loadRings(areLikelyNew);
    if (!retention) return loading;
    this.retention = undefined;
    return loading ? loading.then(() => retention.provide()) : retention.provide();
  }

  /** Whether a value under this live generation must read as its replacement. */
  isWithheld(ring: KeyRing, generation: number): boolean {
    if (!ring.standing || this.access) return false;
    return this.layout.access(ring, 'read') === 'restricted' || ring.isRetained(generation);
  }

  writeAccess(ring: KeyRing | undefined, prefixLength?: number): Access {
    return this.layout.access(ring, this.access === 'write' ? 'rebuild' : 'write', prefixLength);
  }

  private loadRings(areLikelyNew: boolean): Promise<void> | undefined {
    const { toRead, toWrite } = this;
    const misses = toRead.length + (toWrite?.size ?? 0);
    if (cacheChannel.hasSubscribers && this.hits + misses > 0)
      cacheChannel.publish({ hits: this.hits, misses });
    this.hits = 0;
    if (misses === 0) return undefined;
    [this.toRead, this.toWrite] = [[], undefined];
    return this.fetch([...(toWrite?.keys() ?? [])], { toWrite, areLikelyNew }).then(() =>
      this.fetch(toRead, {}),
    );
  }

  /** Reads keys again that lack a generation which a value names. */
  reload(keyIds: Iterable<string>): Promise<void> {
    const unique = [...new Set(keyIds)];
    const isForWriting = (keyId: string): boolean =>
      this.isWriting && Boolean(this.rings.get(keyId)?.isWritable);
    // A key that this session may write with must come back fit for writing.
    const toWrite = new Map(
      unique.filter(isForWriting).map((keyId) => [keyId, this.ringOf(keyId)?.prefixLength]),
    );
    const toRead = unique.filter((keyId) => !toWrite.has(keyId));
    return this.fetch([...toWrite.keys()], { toWrite, mustBeNew: true }).then(() =>
      this.fetch(toRead, { mustBeNew: true }),
    );
  }

  ringOf(keyId: string | undefined): KeyRing | undefined {
    if (keyId === undefined) return undefined;
    if (keyId !== this.lastAsked) {
      this.lastAsked = keyId;
      this.lastRing = this.rings.get(keyId);
    }
    return this.lastRing;
  }

  /** False if one of the keys may have been erased or replaced meanwhile. Then call `updateChanged`. */
  isStillValid(): boolean | Promise<boolean> {
    if (this.rings.size === 0) return true;
    const { freshness } = this.parts;
    return !this.needsFreshView || freshness.isFresh(performance.now())
      ? this.isUnchanged()
      : freshness.renew().then(() => this.isUnchanged());
  }

  /** Brings the keys that have changed up to date. Returns the key ids whose values must be done again. */
  async updateChanged(): Promise<Set<string>> {
    const { cache, rings, version } = this;
    this.version = cache.version;
    this.needsFreshView = false;
    this.lastNeeded = this.lastAsked = undefined;
    const changed = new Map<string, KeyRing>();
    for (const [keyId, ring] of rings)
      if (ring && cache.hasChangedSince(Math.max(version, ring.version), ring.address))
        changed.set(keyId, ring);
    if (this.isWriting) {
      for (const keyId of changed.keys()) rings.delete(keyId);
      return new Set(changed.keys());
    }
    // An erasure that is known here needs no trip to the store, during which more would come in.
    const unexplained: string[] = [];
    for (const [keyId, ring] of changed) {
      const tombstone = ring.erasedBy(this.parts.view.destroyedAt(ring.address));
      if (tombstone) rings.set(keyId, tombstone);
      else unexplained.push(keyId);
    }
    await this.fetch(unexplained, {});
    const readsOtherwise = ([keyId, before]: [string, KeyRing]): boolean => {
      const after = rings.get(keyId);
      return before.allKeys.some(
        ({ generation }) =>
          typeof after?.find(generation) !== 'object' ||
          this.isWithheld(after, generation) !== this.isWithheld(before, generation),
      );
    };
    return new Set([...changed].filter(readsOtherwise).map(([keyId]) => keyId));
  }

  private async fetch(keyIds: readonly string[], options: FetchOptions): Promise<void> {
    if (keyIds.length === 0) return;
    this.needsFreshView = true;
    await this.parts.batcher.fetch(keyIds, this.rings, options);
    this.lastAsked = undefined;
  }

  private isUnchanged(): boolean {
    if (this.cache.version === this.version) return true;
    for (const ring of this.rings.values()) {
      if (ring && this.cache.hasChangedSince(Math.max(this.version, ring.version), ring.address))
        return false;
    }
    return true;
  }
}
