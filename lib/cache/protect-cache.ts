import type { FieldEncrypter } from '../core';
import { applicationOf, invalidOption, ParcelCodec, rejectUnknownOptions } from '../core/spi';
import { isMarkedProtected, markProtected } from '../support/protection-marks';
import { hasMethods, replaceMethod } from '../support/replace-method';
import { type Class, isObject } from '../support/values';
import { PendingWrites } from './pending-writes';

/** What `createCache` of cache-manager returns, and what Nest provides as `CACHE_MANAGER`. */
export interface CacheLike {
  get(key: string): Promise<unknown>;
  set(key: string, value: never): Promise<unknown>;
  wrap(key: string, load: never): Promise<unknown>;
}

/** Options of {@link protectCache}. */
export interface ProtectCacheOptions {
  /** The decorated classes that may be cached, besides those inside them. Default: all that are loaded. */
  types?: readonly Class[];
}

type Call = (...args: unknown[]) => Promise<unknown>;
type Entry = { key: string; value: unknown };

const PROTECTED_METHODS = ['get', 'mget', 'set', 'mset', 'wrap', 'del', 'mdel', 'clear'];
const METHODS_WITHOUT_VALUES = /^(ttl|on|off|disconnect|cacheId|on(Module|Application)\w+)$/;

/** Makes the cache store personal fields encrypted, and decrypt them at each read. It changes the cache, and returns it. */
export function protectCache<Cache extends CacheLike>(
  cache: Cache,
  encrypter: FieldEncrypter,
  options: ProtectCacheOptions = {},
): Cache {
  const application = applicationOf(encrypter, 'protectCache');
  rejectUnknownOptions('protectCache', options, ['types']);
  if (!isObject(cache) || !hasMethods(cache, ...PROTECTED_METHODS))
    throw invalidOption(
      'protectCache needs a cache from cache-manager 7. Give a Keyv to createCache as its store.',
    );
  if (isMarkedProtected(cache)) return cache;
  const calls = new CacheCalls(new ParcelCodec(encrypter, 'A cached value', options.types), application);
  replaceMethod(cache, 'get', (get, key: string) => calls.get(get, key));
  replaceMethod(cache, 'mget', (mget, keys: string[]) => calls.mget(mget, keys));
  replaceMethod(cache, 'set', (set, key: string, value: unknown, ttl?: number) =>
    calls.set(set, key, value, ttl),
  );
  replaceMethod(cache, 'mset', (mset, entries: Entry[]) => calls.mset(mset, entries));
  replaceMethod(cache, 'wrap', (wrap, key: string, load: () => unknown, ...timing: unknown[]) =>
    calls.wrap(wrap, key, load, timing),
  );
  replaceMethod(cache, 'del', (del, key: string) => calls.writes.add([key], () => del(key)));
  replaceMethod(cache, 'mdel', (mdel, keys: string[]) => calls.writes.add(keys, () => mdel(keys)));
  replaceMethod(cache, 'clear', (clear) => calls.writes.add(calls.writes.keys, clear));
  for (const name of Object.keys(cache)) {
    if (PROTECTED_METHODS.includes(name) || METHODS_WITHOUT_VALUES.test(name)) continue;
    replaceMethod(cache, name, () => {
      throw invalidOption(`A protected cache cannot tell what ${name}() would store. Use set, mset or wrap.`);
    });
  }
  return markProtected(cache);
}

/** They work around the cache and not in its serializer, where cache-manager would take any failure for a miss. */
class CacheCalls {
  readonly writes = new PendingWrites();

  constructor(
    private readonly parcels: ParcelCodec,
    private readonly application: ReturnType<typeof applicationOf>,
  ) {}

  async get(get: Call, key: string): Promise<unknown> {
    await this.writes.settled([key]);
    return this.unpack(await get(key));
  }

  async mget(mget: Call, keys: string[]): Promise<unknown[]> {
    await this.writes.settled(keys);
    return Promise.all(((await mget(keys)) as unknown[]).map((stored) => this.unpack(stored)));
  }

  async set(set: Call, key: string, value: unknown, ttl: number | undefined): Promise<unknown> {
    await this.write([{ key, value }], ([stored]) => set(key, stored.value, ttl));
    return value;
  }

  async mset(mset: Call, entries: Entry[]): Promise<Entry[]> {
    const written = (await this.write(entries, mset)) as Entry[];
    return written.map((entry, at) => ({ ...entry, value: entries[at].value }));
  }

  async wrap(wrap: Call, key: string, load: () => unknown, timing: unknown[]): Promise<unknown> {
    await this.writes.settled([key]);
    let loaded: { value: unknown; stored: unknown } | undefined;
    const loadAndPack = async (): Promise<unknown> => {
      const value = await load();
      loaded = { value, stored: await this.pack(value) };
      return loaded.stored;
    };
    const valueOf = <T>(stored: unknown, otherwise: (stored: unknown) => T): unknown =>
      loaded && loaded.stored === stored ? loaded.value : otherwise(stored);
    // ttl and refreshThreshold may be functions of the value, which cannot wait for a key.
    const adapted = (option: unknown): unknown => {
      if (typeof option === 'function')
        return (stored: unknown): unknown =>
          (option as Call)(valueOf(stored, () => this.parcels.revive(stored)));
      if (!isObject(option)) return option;
      return Object.fromEntries(Object.entries(option).map(([name, member]) => [name, adapted(member)]));
    };
    const result = await wrap(key, loadAndPack, ...timing.map(adapted));
    const open = (stored: unknown): unknown => valueOf(stored, () => this.unpack(stored));
    const isRaw = (timing[0] as { raw?: boolean } | undefined)?.raw;
    return isRaw ? { ...(result as Entry), value: await open((result as Entry).value) } : open(result);
  }

  private write(entries: readonly Entry[], store: (entries: Entry[]) => Promise<unknown>): Promise<unknown> {
    const packing = Promise.all(
      entries.map(async (entry) => ({ ...entry, value: await this.pack(entry.value) })),
    );
    // The failure is thrown in the write's turn.
    packing.catch(() => undefined);
    const writing = this.writes.add(
      entries.map(({ key }) => key),
      async () => store(await packing),
    );
    this.application.track(writing);
    return writing;
  }

  private async pack(value: unknown): Promise<unknown> {
    const stored = await this.parcels.pack(value);
    this.parcels.requireListed(stored);
    return stored;
  }

  private async unpack(stored: unknown): Promise<unknown> {
    this.parcels.requireListed(stored);
    return this.parcels.unpackAsGiven(stored);
  }
}
