import { batchesOf } from '../../../support/values';
import { warn } from '../../diagnostics';
import { KeyStoreUnavailableException } from '../../exceptions';
import type { Ledger } from '../ledger/ledger';
import { type AnyLedgerRecord, decodeEntry } from '../ledger/ledger-record';
import type { Freshness } from '../state/freshness';
import type { StoreView } from '../state/store-view';
import { type ErasureHooks, reasonOf, runAll } from './erasure-hooks';
import { IdlePoll } from './idle-poll';
import type { ListenerNames } from './listener-names';
import type { ErasureListener, ErasureNotice } from './receipt';

const RECORDS_AT_ONCE = 250;

interface Parts {
  readonly view: StoreView;
  readonly freshness: Freshness;
  readonly ledger: Ledger;
  readonly hooks: ErasureHooks;
  readonly names: ListenerNames;
  readonly open: () => Promise<void>;
  readonly noticesOf: (erasures: readonly AnyLedgerRecord[]) => Promise<ErasureNotice[]>;
}

/** The listeners of one name on this instance. */
interface Subscription {
  /** Each is wrapped, so that one function can be added and removed twice. */
  readonly listeners: Set<{ readonly listener: ErasureListener }>;
  readonly hearNow: ErasureListener;
  /** What has been told, or is being told, beyond the progress in the store. By the ledger record's hash. */
  readonly told: Map<string, { readonly sequence: number; readonly telling: Promise<void> }>;
  /** The ledger's end when the name was first listened to here. */
  since?: number;
  doneThrough: number;
}

/**
 * Tells named listeners of every erasure at least once. An erasure on this instance is told at once. For all others,
 * and for those that a listener failed on, the ledger is the list of work, and `ListenerNames` has the progress.
 */
export class NamedListeners {
  private readonly subscriptions = new Map<string, Subscription>();
  private readonly poll = new IdlePoll(
    () => this.parts.view.head?.sequence !== this.polledThrough,
    () => this.inBackground(),
  );
  private polledThrough?: number;
  private isRunning = false;
  private running: Promise<unknown> = Promise.resolve();
  private next?: Promise<void>;
  private readonly warned = new Set<string>();

  constructor(private readonly parts: Parts) {}

  get isEmpty(): boolean {
    return this.subscriptions.size === 0;
  }

  add(name: string, listener: ErasureListener): () => void {
    const subscription = this.subscriptions.get(name) ?? this.subscribe(name);
    const entry = { listener };
    subscription.listeners.add(entry);
    // Until the name is in the store, an erasure elsewhere keeps no key id for it. A failure is met again by the poll.
    if (this.isRunning) this.poll.start();
    else this.parts.hooks.keep(this.parts.open().catch(() => undefined));
    return () => {
      if (subscription.listeners.delete(entry) && subscription.listeners.size === 0) this.unsubscribe(name);
    };
  }

  async retire(name: string): Promise<boolean> {
    this.unsubscribe(name);
    return this.parts.names.remove(name);
  }

  start(): void {
    this.isRunning = true;
    for (const subscription of this.subscriptions.values()) {
      subscription.doneThrough = 0;
      subscription.told.clear();
    }
    if (!this.isEmpty) this.poll.start();
  }

  stop(): void {
    this.isRunning = false;
    this.poll.stop();
  }

  /** Puts the names of this instance in the store, where they are not. */
  async register(): Promise<void> {
    for (const [name, subscription] of this.subscriptions) {
      const head = this.parts.view.head?.sequence ?? 0;
      subscription.since = await this.parts.names.add(name, Math.min(subscription.since ?? head, head));
    }
  }

  /** Runs after the run that is under way. All who ask meanwhile share it. */
  catchUp(): Promise<void> {
    if (this.next) return this.next;
    const next = this.running.then(async () => {
      this.next = undefined;
      if (this.isEmpty) return;
      await this.register();
      await this.parts.freshness.renew();
      await runAll([...this.subscriptions], (named) => this.follow(...named), 'a named erasure listener');
    });
    this.running = next.catch(() => undefined);
    return (this.next = next);
  }

  private subscribe(name: string): Subscription {
    const hearNow = async (notice: ErasureNotice): Promise<void> => {
      await this.tell(subscription, notice);
      this.inBackground();
    };
    const since = this.isRunning ? (this.parts.view.head?.sequence ?? 0) : undefined;
    const subscription: Subscription = {
      listeners: new Set(),
      hearNow,
      told: new Map(),
      since,
      doneThrough: 0,
    };
    this.subscriptions.set(name, subscription);
    this.parts.hooks.listeners.add(hearNow);
    return subscription;
  }

  private unsubscribe(name: string): void {
    const subscription = this.subscriptions.get(name);
    if (!subscription) return;
    this.parts.hooks.listeners.delete(subscription.hearNow);
    this.subscriptions.delete(name);
    if (this.isEmpty) this.poll.stop();
  }

  /** One erasure that a listener fails on holds the progress back, but not the erasures after it. */
  private async follow(name: string, subscription: Subscription): Promise<void> {
    const { ledger, names, noticesOf } = this.parts;
    const failures: unknown[] = [];
    let through = await names.progressOf(name);
    for await (const entries of batchesOf(ledger.entries(through), RECORDS_AT_ONCE)) {
      const erasures = entries
        .flatMap((entry) => decodeEntry(entry) ?? [])
        .filter(({ kind }) => kind === 'erasure');
      for (const notice of await noticesOf(erasures)) {
        if (this.subscriptions.get(name) !== subscription) return;
        await this.tell(subscription, notice).catch((error: unknown) => failures.push(error));
        if (failures.length === 0) through = notice.receipt.sequence;
      }
      if (failures.length === 0) through = entries[entries.length - 1].sequence;
      await names.advance(name, through);
    }
    // The erasure's own call may still be on its way to telling, so what the last run passed is kept for one more.
    for (const [hash, { sequence }] of subscription.told)
      if (sequence <= subscription.doneThrough) subscription.told.delete(hash);
    subscription.doneThrough = through;
    if (failures.length > 0) throw failures[0];
  }

  private tell({ listeners, told }: Subscription, notice: ErasureNotice): Promise<void> {
    const { hash, sequence } = notice.receipt;
    const known = told.get(hash);
    if (known) return known.telling;
    const tellAll = async (): Promise<void> => {
      for (const { listener } of [...listeners]) await listener(notice);
    };
    const telling = tellAll().catch((error: unknown) => {
      told.delete(hash);
      throw error;
    });
    told.set(hash, { sequence, telling });
    return telling;
  }

  /** The work is tried again at the next poll. Health already reports a key store that is down. */
  private inBackground(): void {
    if (!this.isRunning) return;
    this.polledThrough = this.parts.view.head?.sequence;
    const ended = this.catchUp().catch((error: unknown) => {
      const reason = reasonOf(error);
      if (!this.isRunning || error instanceof KeyStoreUnavailableException || this.warned.has(reason)) return;
      this.warned.add(reason);
      warn(`Telling a named listener of an erasure failed (${reason}). It will be tried again.`);
    });
    this.parts.hooks.keep(ended);
  }
}
