import { performance } from 'node:perf_hooks';
import type { GcmBackend } from '../cipher/gcm-backend';
import { warn } from '../diagnostics';
import { ErrorCode, KeyStoreUnavailableException } from '../exceptions';
import { KeyCache } from './cache/key-cache';
import { KeyRingRepository } from './cache/key-ring-repository';
import { KeySession, type SessionParts } from './cache/key-session';
import { LookupBatcher } from './cache/lookup-batcher';
import { ErasedKeyIds } from './erasure/erased-key-ids';
import { ErasureHooks } from './erasure/erasure-hooks';
import { IndexClearing } from './erasure/index-clearing';
import { ListenerNames } from './erasure/listener-names';
import { NamedListeners } from './erasure/named-listeners';
import { readNotices } from './erasure/notices';
import { ProgressRows } from './erasure/progress-rows';
import type { ErasureNotice } from './erasure/receipt';
import { Ledger } from './ledger/ledger';
import { type MasterKeyOption, MasterKeySet, type UnwrappedKeyPolicy } from './master-keys/master-key-set';
import { AccessGrants, type AccessLevel } from './state/access-grants';
import { Agenda } from './state/agenda';
import { AgendaRows } from './state/agenda-rows';
import { type DataKeyFactory, SoftwareKeyFactory } from './state/data-key-factory';
import { DueWork } from './state/due-work';
import { Freshness } from './state/freshness';
import { KeyAdder } from './state/key-adder';
import { type KeyLayout, layoutOf } from './state/key-layout';
import { KeyLifecycle } from './state/key-lifecycle';
import { RecordWriter } from './state/record-writer';
import { Rewrapper } from './state/rewrapper';
import { SealedKeyIds } from './state/sealed-key-ids';
import { Staleness } from './state/staleness';
import { StandingWriter } from './state/standing-writer';
import { StoreHeader } from './state/store-header';
import { StoreView } from './state/store-view';
import { wrappingWarning } from './state/unwrapped-keys';
import type { KeyRecord } from './store/key-record';
import type { KeyStore } from './store/key-store';
import { StoreClient } from './store/store-client';

/** A store with small batches pays much for each row, so it gets few witnesses. */
const ROWS_OF_A_BATCH_FOR_EACH_WITNESS = 40;
const FEWEST_WITNESSES = 4;

export interface KeySettings {
  readonly keyBytes: number;
  readonly cacheSize: number;
  readonly maxStalenessMs: number;
  readonly timeoutMs: number;
  readonly backend: GcmBackend;
  readonly masterKey?: MasterKeyOption;
  readonly unwrappedKeys: UnwrappedKeyPolicy;
  readonly keyFactory?: DataKeyFactory;
}

/**
 * The running side of a `CryptoEngine`, and the entry to this folder. `store` reaches the key store, `ledger` and
 * `master-keys` build on that, `state` keeps the view of the store and changes key records, and `cache` hands their
 * keys to the codec, one `KeySession` for each call. `KeyService` uses the same parts to erase.
 */
export class EngineRuntime {
  readonly client: StoreClient;
  readonly layout: KeyLayout;
  readonly view: StoreView;
  readonly header: StoreHeader;
  readonly staleness: Staleness;
  readonly freshness: Freshness;
  readonly ledger: Ledger;
  readonly lifecycle: KeyLifecycle;
  readonly standings: StandingWriter;
  readonly agenda: Agenda;
  readonly dueWork: DueWork;
  readonly grants = new AccessGrants();
  readonly keyIds: SealedKeyIds;
  readonly erasedKeyIds: ErasedKeyIds;
  readonly listenerNames: ListenerNames;
  readonly listeners: NamedListeners;
  readonly rewrapper: Rewrapper;
  readonly cache: KeyCache;
  readonly hooks = new ErasureHooks();
  readonly indexes: IndexClearing;
  readonly backend: GcmBackend;
  readonly masterKeys: MasterKeySet;
  private readonly sessionParts: SessionParts;
  private opening?: Promise<void>;
  private disconnecting?: Promise<void>;
  private isOpen = false;
  private isClosed = false;
  private applications = 0;

  constructor(store: KeyStore, settings: KeySettings) {
    const { keyBytes, timeoutMs } = settings;
    this.backend = settings.backend;
    const client = (this.client = new StoreClient(store, timeoutMs));
    const layout = (this.layout = layoutOf(store));
    const witnessCount = Math.ceil(client.batchSize / ROWS_OF_A_BATCH_FOR_EACH_WITNESS);
    const view = (this.view = new StoreView(Math.max(witnessCount, FEWEST_WITNESSES)));
    const masterKeys = (this.masterKeys = new MasterKeySet(
      settings.masterKey,
      settings.unwrappedKeys,
      client,
    ));
    const header = (this.header = new StoreHeader(client, view, layout, masterKeys));
    const staleness = (this.staleness = new Staleness(
      header,
      store.isExclusive ? 0 : settings.maxStalenessMs,
    ));
    const cache = (this.cache = new KeyCache(settings.cacheSize));
    const freshness = (this.freshness = new Freshness(client, view, layout, staleness, cache));
    const rewrapper = (this.rewrapper = new Rewrapper(client, header, freshness, staleness, masterKeys));
    const keyFactory = settings.keyFactory ?? new SoftwareKeyFactory(masterKeys, header);
    const writer = new RecordWriter(client, view, layout, header, freshness, cache, timeoutMs);
    const ledger = (this.ledger = new Ledger(client));
    const keyIds = (this.keyIds = new SealedKeyIds(header, view));
    const agenda = (this.agenda = new Agenda(new AgendaRows(client, header), ledger, view, freshness));
    this.standings = new StandingWriter({ view, header, freshness, writer, agenda, keyIds });
    this.dueWork = new DueWork(writer, ledger, keyIds);
    const adder = new KeyAdder({ writer, agenda, rewrapper, keyIds, keyFactory, keyBytes });

    const progress = new ProgressRows(client, header);
    const names = (this.listenerNames = new ListenerNames(header, progress));
    this.erasedKeyIds = new ErasedKeyIds(client, keyIds, ledger, progress, names);
    this.listeners = new NamedListeners({
      view,
      freshness,
      ledger,
      names,
      hooks: this.hooks,
      open: (): Promise<void> => this.open(),
      noticesOf: (erasures): Promise<ErasureNotice[]> => readNotices(this, erasures),
    });
    this.indexes = new IndexClearing({
      view,
      header,
      freshness,
      staleness,
      ledger,
      hooks: this.hooks,
      progress,
      keyIds: this.erasedKeyIds,
    });
    this.lifecycle = new KeyLifecycle(
      client,
      layout,
      writer,
      freshness,
      staleness,
      rewrapper,
      keyFactory,
      keyBytes,
    );
    const repository = new KeyRingRepository({
      client,
      view,
      layout,
      header,
      freshness,
      rewrapper,
      adder,
      keyFactory,
      keyBytes,
    });
    const maxAgeMs = layout.longestCacheAgeMs(staleness.ownMs);
    const batcher = new LookupBatcher(repository, cache, client.batchSize, maxAgeMs);
    this.sessionParts = { cache, batcher, freshness, view, layout, adder };
  }

  /** For refusing what the Axon layout has no place for. */
  get isAxonLayout(): boolean {
    return !this.layout.keepsHistory;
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
  beginSession(purpose?: 'export'): KeySession | Promise<KeySession> {
    const access = this.grants.level ?? (purpose && 'read');
    const now = performance.now();
    if (this.isOpen && this.freshness.isFresh(now) && this.isMasterKeyConfirmed(now))
      return this.newSession(access);
    return this.renewTrust().then(() => this.newSession(access));
  }

  /** Use `beginSession`, which first makes sure that the cache may be trusted. */
  newSession(access?: AccessLevel): KeySession {
    return new KeySession(this.sessionParts, access);
  }

  /** The record of each key id, straight from the store. */
  async readRecords(keyIds: readonly string[]): Promise<(KeyRecord | undefined)[]> {
    await this.open();
    this.freshness.requireNoSuspension();
    const addresses = keyIds.map((keyId) => this.header.addressOf(keyId));
    const sentAt = performance.now();
    const read = await this.freshness.checkDuring(this.client.readRecords(addresses));
    const records = this.freshness.accept([...read.values()], sentAt);
    const byAddress = new Map(records.map((record) => [record.address, record]));
    return addresses.map((address) => byAddress.get(address));
  }

  /** Throws if the store is unreachable, has gone back, or has moved to a master key that this engine cannot use. */
  async requireHealth(): Promise<void> {
    await this.readRecords(['health']);
    this.header.requireMasterKeys();
    await this.confirmMasterKey();
  }

  /** Counts an application as a user until it calls the result. With no user left, the engine disconnects until its next use. */
  retain(): () => Promise<void> {
    let isHeld = true;
    this.applications++;
    return async () => {
      if (!isHeld) return;
      isHeld = false;
      await this.hooks.drain();
      if (--this.applications > 0) return;
      await this.finishBackgroundWork();
      if (this.applications === 0) await this.disconnect();
      else if (this.isOpen) this.startBackgroundWork();
    };
  }

  async close(): Promise<void> {
    await this.hooks.drain();
    await this.finishBackgroundWork();
    this.isClosed = true;
    await this.disconnect();
  }

  /** Changes the store while disconnected, and then takes it as it is. Nothing else may use the engine meanwhile. */
  async restartAfter(change: () => void): Promise<void> {
    await this.hooks.drain();
    await this.finishBackgroundWork();
    await this.disconnect();
    change();
    await this.open();
  }

  /** For an engine that has connected, or whose view has started over. */
  startBackgroundWork(): void {
    this.indexes.start();
    this.listeners.start();
  }

  private stopBackgroundWork(): void {
    this.indexes.stop();
    this.listeners.stop();
  }

  /** The view comes first, since the master key that it last knew may have been retired. */
  private async renewTrust(): Promise<void> {
    await this.open();
    await this.freshness.renew();
    if (this.isMasterKeyConfirmed(performance.now())) return;
    await this.confirmMasterKey();
    // That may have taken longer than the view may be stale.
    await this.freshness.renew();
  }

  private isMasterKeyConfirmed(now: number): boolean {
    return this.masterKeys.isConfirmed(this.header.fields.secret, now);
  }

  private confirmMasterKey(): Promise<void> {
    const { secret, id } = this.header.fields;
    return this.masterKeys.confirm(secret, id);
  }

  /** Work that went on after the engine had disconnected would connect it again. */
  private finishBackgroundWork(): Promise<void> {
    this.stopBackgroundWork();
    return this.hooks.drain();
  }

  private async connect(): Promise<void> {
    await this.disconnecting;
    await this.client.call('connect', (store) => store.open?.());
    this.view.forgetErasures();
    this.freshness.resume();
    await this.freshness.start(() => this.header.open(this.staleness.initialBaseMs));
    this.isOpen = this.opening !== undefined;
    if (this.isOpen) this.startBackgroundWork();
    const warning = wrappingWarning(this.header.fields, this.masterKeys.unwrappedKeys);
    if (warning && this.masterKeys.preferredId !== undefined) warn(warning);
  }

  private disconnect(): Promise<void> {
    const { opening, disconnecting } = this;
    this.opening = undefined;
    this.isOpen = false;
    this.stopBackgroundWork();
    // Whoever started these has been told of their failure.
    const closed = Promise.allSettled([opening, disconnecting]).then(async () => {
      this.cache.invalidateAll();
      await this.staleness.withdraw();
      await this.client.call('close', (store) => store.close?.());
      await this.masterKeys.close();
    });
    this.disconnecting = closed.catch(() => undefined);
    return closed;
  }
}
