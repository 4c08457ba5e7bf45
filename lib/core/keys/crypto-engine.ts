import { performance } from 'node:perf_hooks';
import { nodeCryptoBackend } from '../cipher/gcm-backend';
import { nativeBackend } from '../cipher/native-backend';
import { GdprException } from '../exceptions';
import { invalidOption, oneOf, rejectUnknownOptions, wholeNumber } from '../options';
import { EngineRuntime } from './engine-runtime';
import type { MasterKeyOption } from './master-keys/master-key-set';
import { type Overdue, overdueWorkOf } from './overdue';
import type { DataKeyFactory } from './state/data-key-factory';
import type { RewrapOptions, RewrapProgress } from './state/rewrapper';
import { DEFAULT_STALENESS_MS } from './state/staleness';
import type { KeyStore } from './store/key-store';

/** Options that every engine takes. */
export interface CryptoEngineOptions {
  /** The length of new keys in bits. Default 256. */
  keyLength?: 128 | 192 | 256;
  /** The most keys to keep in memory. Default 100,000. */
  cacheSize?: number;
  /** How long this instance may go on using a key that another has erased. Default 1000. */
  maxStalenessMs?: number;
  /** How long one call to the key store may take. Default 10,000. */
  timeoutMs?: number;
  /** `false` uses `node:crypto` even where the native addon is built. */
  native?: boolean;
}

/** Options of the engines whose keys can be wrapped. */
export interface MasterKeyOptions {
  /** Encrypts the subject keys in the store. */
  masterKey?: MasterKeyOption;
  /** Whether keys that are not wrapped are used. The default, `'auto'`, refuses them once the store is fully wrapped. */
  unwrappedKeys?: 'auto' | 'refuse' | 'accept';
}

/** The state of an engine, as `health()` reports it. */
export interface EngineHealth {
  readonly status: 'up' | 'down';
  /** Which code encrypts with the keys that are held in this process. */
  readonly cipher: 'native' | 'node:crypto';
  readonly cachedKeys: number;
  readonly latencyMs: number;
  /** Why it is down. */
  readonly message?: string;
  /** How many erasures and retention periods are due and wait for a sweep. Absent until the store has any dates. */
  readonly overdue?: number;
  /** When the oldest of those became due, in ISO 8601. */
  readonly overdueSince?: string;
  /** The named listeners that have not heard of an erasure after five minutes. */
  readonly overdueListeners?: readonly string[];
}

/**
 * Gives a key store its cache, batching, generations, tombstones and ledger. It is also the injection token.
 * For a store of your own, extend it and pass a {@link KeyStore} to `super`.
 */
export abstract class CryptoEngine {
  readonly #keys: EngineRuntime;

  protected constructor(store: KeyStore, options: CryptoEngineOptions & MasterKeyOptions = {}) {
    this.#keys = new EngineRuntime(store, {
      keyBytes: oneOf('keyLength', options.keyLength, [256, 192, 128]) / 8,
      cacheSize: wholeNumber('cacheSize', options.cacheSize, 100_000),
      maxStalenessMs: wholeNumber('maxStalenessMs', options.maxStalenessMs, DEFAULT_STALENESS_MS, 0),
      timeoutMs: timeoutOf(options),
      backend: (options.native === false ? undefined : nativeBackend()) ?? nodeCryptoBackend,
      masterKey: options.masterKey,
      unwrappedKeys: oneOf('unwrappedKeys', options.unwrappedKeys, ['auto', 'refuse', 'accept']),
      keyFactory: (store as { keyFactory?: DataKeyFactory }).keyFactory,
    });
  }

  /** @internal */
  get keys(): EngineRuntime {
    return this.#keys;
  }

  /** Connects and checks the master keys now, and not on first use. */
  open(): Promise<void> {
    return this.#keys.open();
  }

  /** Finishes the clean-up of recent erasures, forgets every key, and closes what the engine opened itself. */
  close(): Promise<void> {
    return this.#keys.close();
  }

  /** Asks the key store, and reports a failure in place of throwing it. */
  async health(): Promise<EngineHealth> {
    const started = performance.now();
    let message: string | undefined;
    let overdue: Overdue | undefined;
    try {
      await this.#keys.requireHealth();
      overdue = await overdueWorkOf(this.#keys);
    } catch (error) {
      if (!(error instanceof GdprException)) throw error;
      message = error.message;
    }
    return {
      status: message === undefined ? 'up' : 'down',
      cipher: this.#keys.backend.name,
      cachedKeys: this.#keys.cache.size,
      latencyMs: Math.round(performance.now() - started),
      ...(message !== undefined && { message }),
      ...overdue,
    };
  }

  /** Wraps every stored key with the first master key, online, under a new branch key if it has such. Afterwards the others can be dropped. */
  async rewrap(options: RewrapOptions = {}): Promise<RewrapProgress> {
    await this.open();
    return this.#keys.rewrapper.run(options);
  }
}

/** @internal Throws for an option that is neither every engine's nor in `own`. */
export function checkEngineOptions(engine: string, options: object, own: readonly string[]): void {
  rejectUnknownOptions(engine, options, [
    ...own,
    'keyLength',
    'cacheSize',
    'maxStalenessMs',
    'timeoutMs',
    'native',
  ]);
}

/** @internal */
export function timeoutOf({ timeoutMs }: Pick<CryptoEngineOptions, 'timeoutMs'>): number {
  return wholeNumber('timeoutMs', timeoutMs, 10_000);
}

/** For constructors that take an engine. An engine from another copy of this package is refused too. */
export function keysOf(engine: CryptoEngine, user: string): EngineRuntime {
  if (engine instanceof CryptoEngine) return engine.keys;
  throw invalidOption(
    `${user} needs a CryptoEngine, such as new InMemoryCryptoEngine(), from the same copy of nestjs-gdpr.`,
  );
}
