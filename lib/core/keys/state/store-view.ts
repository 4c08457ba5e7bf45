import { ErrorCode, KeyStoreUnavailableException } from '../../exceptions';
import type { LedgerHead, AnyLedgerRecord } from '../ledger/ledger-record';
import { damagedStore, type KeyRecord } from '../store/key-record';
import type { HeaderFields } from './header-fields';
import { sightingOfErasure } from './sighting';
import { Witnesses } from './witnesses';

const MOST_ERASURES_REMEMBERED = 20_000;

/** The key cache, as seen by those who learn that a key has changed. */
export interface Invalidator {
  invalidate(address: string): void;
  invalidateAll(): void;
}

/**
 * All that one engine has seen of its store. It only advances. An answer may be older than the view because it was
 * slow, and is then dropped. If it is older than the view was when it was asked for, the store has gone back, and
 * the engine has diverged from it.
 */
export class StoreView {
  header?: HeaderFields;
  /** The newest ledger record. Every change up to it has reached the cache. */
  head?: LedgerHead;
  /** The newest ledger record that was read from the store. An append proves nothing about the records before it. */
  lastRead?: LedgerHead;
  witnesses: Witnesses;
  /** Set while the store is known to be behind this view. */
  divergence?: KeyStoreUnavailableException;
  /** The destroyed generations by address, the latest last. */
  private readonly erasures = new Map<string, readonly string[]>();

  constructor(private readonly witnessCount: number) {
    this.witnesses = new Witnesses(witnessCount);
  }

  /** `known` is the header that the view had when the store was asked. */
  advanceHeader(answer: HeaderFields | undefined, known: HeaderFields): HeaderFields {
    if (answer?.id !== known.id) {
      throw (this.divergence = damagedStore('The key store has been emptied or replaced.'));
    }
    if (answer.revision < known.revision) throw this.diverge('its header is older than it was');
    if (known.secret.master !== undefined && answer.secret.master === undefined)
      throw this.diverge('its header has lost its master key');
    // An older release drops this mark when it writes the header, and so would someone who wants to plant a key.
    if (!this.header || answer.revision >= this.header.revision)
      this.header = { ...answer, isFullyWrapped: answer.isFullyWrapped || known.isFullyWrapped };
    return this.header;
  }

  advanceLedger(head: LedgerHead, records: readonly AnyLedgerRecord[]): void {
    const before = this.head?.sequence ?? 0;
    for (const { keys, sequence, kind } of records) {
      for (const { digest, destroyed } of keys) {
        this.rememberErasure(digest, destroyed);
        if ((kind === 'erasure' || kind === 'expiry') && sequence > before)
          this.witnesses.addErasure(sightingOfErasure(digest, destroyed));
      }
    }
    if (head.sequence > before) this.head = { sequence: head.sequence, hash: head.hash };
  }

  /** The record without any generation that is known to be destroyed, which a replica or a restore may hand out. */
  reconcile(record: KeyRecord): KeyRecord {
    const { address, keys } = record;
    const destroyed = this.rememberErasure(address, record.destroyed);
    if (destroyed.length === record.destroyed.length) return record;
    this.witnesses.doubt(sightingOfErasure(address, destroyed));
    return { ...record, keys: keys.filter(({ id }) => !destroyed.includes(id)), destroyed };
  }

  destroyedAt(address: string): readonly string[] {
    return this.erasures.get(address) ?? [];
  }

  diverge(sign: string): KeyStoreUnavailableException {
    return (this.divergence = new KeyStoreUnavailableException(
      ErrorCode.KeyStoreWentBack,
      `The key store has gone back in time (${sign}), so this instance has stopped. If the store is a replica, ` +
        `use the primary. If it was restored, run "nestjs-gdpr ledger replay", and then restart this instance.`,
    ));
  }

  /** Takes the store as it now is. The erasures stay known, so their keys are still never used. */
  startOver(header: HeaderFields): void {
    this.header = header;
    this.head = this.lastRead = this.divergence = undefined;
    this.witnesses = new Witnesses(this.witnessCount);
  }

  /** Makes the next check find every known erasure in the store. */
  doubtErasures(): void {
    for (const [address, destroyed] of this.erasures)
      this.witnesses.doubt(sightingOfErasure(address, destroyed));
  }

  forgetErasures(): void {
    this.erasures.clear();
  }

  /** Returns all that is known to be destroyed at the address. */
  private rememberErasure(address: string, destroyed: readonly string[]): readonly string[] {
    const known = this.erasures.get(address);
    if (destroyed.length === 0) return known ?? destroyed;
    const all = [...new Set([...(known ?? []), ...destroyed])];
    this.erasures.set(address, all);
    if (this.erasures.size > MOST_ERASURES_REMEMBERED)
      this.erasures.delete(this.erasures.keys().next().value as string);
    return all;
  }
}
