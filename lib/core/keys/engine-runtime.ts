import { performance } from 'node:perf_hooks';
import type { GcmBackend } from '../cipher/gcm-backend';
import { ErrorCode, KeyStoreUnavailableException } from '../exceptions';
import { Freshness } from './cache/freshness';
import { KeyCache } from './cache/key-cache';
import { KeyRingRepository } from './cache/key-ring-repository';
import { KeySession } from './cache/key-session';
import { LookupBatcher } from './cache/lookup-batcher';
import { ErasureHooks } from './erasure/erasure-hooks';
import { Ledger } from './ledger/ledger';
import { type MasterKeyOption, MasterKeySet } from './master-keys/master-key-set';
import { type DataKeyFactory, SoftwareKeyFactory } from './state/data-key-factory';
import { KeyLifecycle } from './state/key-lifecycle';
import { RecordWriter } from './state/record-writer';
import { Rewrapper } from './state/rewrapper';
import { StoreHeader } from './state/store-header';
import type { KeyRecord } from './store/key-record';
import type { KeyStore } from './store/key-store';
import { StoreClient } from './store/store-client';

/** Bounds what the ledger cannot tell: an erasure that crashed half-way, or a restore that dropped a key. */
const LONGEST_CACHE_AGE_MS = 10 * 60 * 1000;

export interface KeySettings {
  readonly keyBytes: number;
  readonly cacheSize: number;
  readonly maxStalenessMs: number;
  readonly timeoutMs: number;
  readonly backend: GcmBackend;
  readonly masterKey?: MasterKeyOption;
  readonly keyFactory?: DataKeyFactory;
}

/**
 * The running side of a `CryptoEngine`, and the entry to this folder. `store` reaches the key store, `ledger` and
 * `master-keys` build on that, `state` changes key records, and `cache` hands their keys to the codec, one
 * `KeySession` for each call. `KeyService` uses the same parts to erase.
 */
export class EngineRuntime {
  readonly client: StoreClient;
  readonly header: StoreHeader;
  readonly ledger: Ledger;
  readonly lifecycle: KeyLifecycle;
  readonly rewrapper: Rewrapper;
  readonly cache: KeyCache;
  readonly hooks = new ErasureHooks();
  readonly backend: GcmBackend;
  readonly isAxonLayout: boolean;
  private readonly masterKeys: MasterKeySet;
  private readonly freshness: Freshness;
  private readonly batcher: LookupBatcher;
  private opening?: Promise<void>;
  private disconnecting?: Promise<void>;
  private isOpen = false;
  private isClosed = false;
  private applications = 0;

  constructor(store: KeyStore, settings: KeySettings) {
    const maxStalenessMs = store.isExclusive ? 0 : settings.maxStalenessMs;
    this.backend = settings.backend;
    this.isAxonLayout = store.layout === 'axon';
    const client = (this.client = new StoreClient(store, settings.timeoutMs));
    this.masterKeys = new MasterKeySet(settings.masterKey, client);
    const header = (this.header = new StoreHeader(client, this.masterKeys, maxStalenessMs));
    const cache = (this.cache = new KeyCache(settings.cacheSize));
    const keyFactory = settings.keyFactory ?? new SoftwareKeyFactory(this.masterKeys, header);
    this.ledger = new Ledger(client);
    this.freshness = new Freshness(client, header, cache, maxStalenessMs);
    this.rewrapper = new Rewrapper(client, header, this.masterKeys);
    const writer = new RecordWriter(client, header, this.ledger, cache, (records) =>
      this.catchUpWithRewrap(records),
    );
    this.lifecycle = new KeyLifecycle(writer, header, this.ledger, keyFactory, settings.keyBytes);
    const repository = new KeyRingRepository(client, header, keyFactory, settings.keyBytes, (records) =>
      this.catchUpWithRewrap(records),
    );
    this.batcher = new LookupBatcher(
      repository,
      cache,
      client.batchSize,
      this.isAxonLayout ? maxStalenessMs : LONGEST_CACHE_AGE_MS,
    );
  }

  /** Connects once. A failed attempt is made again by the next caller. */
  async open(): Promise<void> {
    if (this.isClosed) {
      throw new KeyStoreUnavailableException(
        ErrorCode.KeyStoreUnavailable,
        'The engine has been closed. Create a new one.',
      );
    }
    await (this.opening ??= this.connect().catch((error: unknown) => {
      this.opening = undefined;
      throw error;
    }));
  }

  /** A session on a cache that may be trusted. It is a promise only if the store must be asked first. */
  beginSession(): KeySession | Promise<KeySession> {
    if (this.isOpen && this.freshness.isFresh(performance.now())) return this.newSession();
    return this.open()
      .then(() => this.freshness.renew())
      .then(() => this.newSession());
  }

  /** Use `beginSession`, which first makes sure that the cache may be trusted. */
  newSession(): KeySession {
    return new KeySession(this.cache, this.batcher, this.freshness);
  }

  /** The record of each key id, straight from the store. */
  async readRecords(keyIds: readonly string[]): Promise<(KeyRecord | undefined)[]> {
    await this.open();
    await this.header.refresh();
    const addresses = keyIds.map((keyId) => this.header.addressOf(keyId));
    const records = await this.client.readRecords(addresses);
    return addresses.map((address) => records.get(address));
  }

  /** Counts an application as a user until it calls the result. With no user left, the engine disconnects until its next use. */
  retain(): () => Promise<void> {
    let isHeld = true;
    this.applications++;
    return async () => {
      if (!isHeld) return;
      isHeld = false;
      await this.hooks.drain();
      if (--this.applications === 0) await this.disconnect();
    };
  }

  async close(): Promise<void> {
    await this.hooks.drain();
    this.isClosed = true;
    await this.disconnect();
  }

  private async connect(): Promise<void> {
    await this.disconnecting;
    await this.client.call('connect', (store) => store.open?.());
    await this.header.open();
    await this.freshness.start();
    this.isOpen = this.opening !== undefined;
  }

  private disconnect(): Promise<void> {
    const { opening, disconnecting } = this;
    this.opening = undefined;
    this.isOpen = false;
    // Whoever started these has been told of their failure.
    const closed = Promise.allSettled([opening, disconnecting]).then(async () => {
      this.cache.invalidateAll();
      await this.client.call('close', (store) => store.close?.());
      await this.masterKeys.close();
    });
    this.disconnecting = closed.catch(() => undefined);
    return closed;
  }

  /** A rewrap may have passed these records' place before they were stored under the old master key. */
  private async catchUpWithRewrap(records: readonly KeyRecord[]): Promise<void> {
    await this.freshness.renew();
    await this.rewrapper.rewrap(records, this.header.fields.secret.master);
  }
}
