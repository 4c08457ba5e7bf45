import { isDate } from 'node:util/types';
import { toArray } from '../../support/values';
import { ConfigurationException, ErrorCode } from '../exceptions';
import { invalidOption, nonEmptyText, rejectUnknownOptions, wholeNumber } from '../options';
import { keyIdOf, type SubjectId } from '../schema/key-id';
import { Schema } from '../schema/schema';
import { type CryptoEngine, keysOf } from './crypto-engine';
import type { EngineRuntime } from './engine-runtime';
import { erase } from './eraser';
import { checkListenerName } from './erasure/listener-names';
import type { SubjectKeyOptions } from './erasure/prefix-choice';
import type { ErasureListener, ErasureReceipt } from './erasure/receipt';
import type { LedgerVerification } from './ledger/ledger';
import type { AnyLedgerRecord, LedgerHead, LedgerRecord } from './ledger/ledger-record';
import { withoutIds } from './reason';
import { replay, type ReplayReport } from './replay';
import type { StandingChange } from './state/standing-rules';
import type { KeyRecord } from './store/key-record';
import { SubjectKeys } from './subject-key-ids';
import { statusOf, type SubjectStatus } from './subject-status';
import { Sweep } from './sweeper';

/** Options of `KeyService.eraseSubject`. */
export interface EraseOptions extends SubjectKeyOptions {
  /** Kept in the ledger for ever, so name a ticket and not a person. */
  reason?: string;
}

/** Options of `KeyService.scheduleErasure`. */
export interface ScheduleOptions extends EraseOptions {
  /** The first sweep from then on erases the subject. */
  at: Date;
}

/** Options of `KeyService.hold`. */
export interface HoldOptions extends SubjectKeyOptions {
  /** Tells this hold from the subject's others. It is kept in the ledger for ever, so name a case and not a person. */
  reason: string;
  /** When the hold ends by itself. Without it, only `release` ends it. */
  until?: Date;
}

/** The state of one of a subject's keys. */
export interface SubjectKeyState {
  readonly prefix: string;
  readonly state: 'live' | 'erased' | 'none';
  /** Set if a hold would stop the erasure. */
  readonly isHeld?: true;
}

const KEY_OPTIONS = ['of', 'prefixes', 'groups', 'unprefixed'];

/** Erases people, and manages keys and the ledger of erasures. A key id is a prefix and a subject's id. */
export class KeyService {
  readonly #keys: EngineRuntime;
  #schema = new Schema();

  constructor(engine: CryptoEngine) {
    this.#keys = keysOf(engine, 'KeyService');
  }

  /** @internal A service that shares its application's Schema. */
  static of(engine: CryptoEngine, schema: Schema): KeyService {
    const service = new KeyService(engine);
    service.#schema = schema;
    return service;
  }

  /** Destroys a person's keys for good. Calling it again is safe, and completes a call that failed. */
  async eraseSubject(id: SubjectId, options: EraseOptions = {}): Promise<ErasureReceipt> {
    rejectUnknownOptions('eraseSubject', options, [...KEY_OPTIONS, 'reason']);
    const subjectId = keyIdOf(this.#schema, id, 'The id');
    const subject = new SubjectKeys(this.#keys, this.#schema, id, options);
    return erase(this.#keys, {
      subjectId,
      subject,
      keyIds: [...subject.chosen.values()],
      reason: options.reason,
    });
  }

  /** Says which keys `eraseSubject` would erase with these options, or throws if that is unclear. It changes nothing. */
  async previewErasure(id: SubjectId, options: SubjectKeyOptions = {}): Promise<SubjectKeyState[]> {
    return (await this.previewErasures([id], options))[0];
  }

  /** @internal The same for a list. */
  async previewErasures(ids: readonly SubjectId[], options: SubjectKeyOptions): Promise<SubjectKeyState[][]> {
    rejectUnknownOptions('previewErasure', options, [...KEY_OPTIONS, 'reason']);
    const subjects = ids.map((id) => new SubjectKeys(this.#keys, this.#schema, id, options));
    const records = await SubjectKeys.readAll(this.#keys, subjects);
    const now = await this.timeForHolds(records.flat());
    return subjects.map(({ chosen }, at) =>
      [...chosen.keys()].map((prefix, index) => {
        const record = records[at][index];
        const verdict = record ? this.#keys.layout.access(record, 'export') : 'missing';
        const state = verdict === 'missing' ? 'none' : verdict === 'erased' ? 'erased' : 'live';
        return { prefix, state, ...(statusOf([record], now).holds.length > 0 && { isHeld: true }) };
      }),
    );
  }

  /** Destroys exactly one key. */
  async deleteKey(keyId: SubjectId, { reason }: Pick<EraseOptions, 'reason'> = {}): Promise<ErasureReceipt> {
    return erase(this.#keys, { keyIds: [keyIdOf(this.#schema, keyId, 'The key id')], reason });
  }

  /** Has a sweep erase the subject from a date on. Until then all stays as it is. A later call replaces the date. */
  async scheduleErasure(id: SubjectId, options: ScheduleOptions): Promise<SubjectStatus> {
    const { at, ...others } = { ...options };
    return this.change('scheduleErasure', id, others, { kind: 'schedule', until: timeOf('at', at) });
  }

  /** Takes a scheduled erasure back. It throws `SubjectErasedException` if a sweep came first. */
  async cancelErasure(id: SubjectId, options: EraseOptions = {}): Promise<SubjectStatus> {
    return this.change('cancelErasure', id, options, { kind: 'cancellation' });
  }

  /** Keeps the subject's data but stops its use: values read as their replacements, and new data is refused. */
  async restrict(id: SubjectId, options: EraseOptions = {}): Promise<SubjectStatus> {
    return this.change('restrict', id, options, { kind: 'restriction' });
  }

  /** Lifts a restriction. */
  async unrestrict(id: SubjectId, options: EraseOptions = {}): Promise<SubjectStatus> {
    return this.change('unrestrict', id, options, { kind: 'unrestriction' });
  }

  /** Stops every erasure and expiry of the subject's keys. It throws `SubjectErasedException` if none is left. */
  async hold(id: SubjectId, options: HoldOptions): Promise<SubjectStatus> {
    const { until, ...others } = { ...options };
    nonEmptyText('reason', others.reason);
    const end = until === undefined ? undefined : timeOf('until', until);
    return this.change('hold', id, others, { kind: 'hold', until: end });
  }

  /** Ends the hold with this reason, if there is one. The result lists the holds that remain. */
  async release(id: SubjectId, options: Omit<HoldOptions, 'until'>): Promise<SubjectStatus> {
    nonEmptyText('reason', options?.reason);
    return this.change('release', id, options, { kind: 'release' });
  }

  /** Asks the key store, not the cache. */
  async statusOf(id: SubjectId, options: SubjectKeyOptions = {}): Promise<SubjectStatus> {
    rejectUnknownOptions('statusOf', options, [...KEY_OPTIONS, 'reason']);
    const subject = new SubjectKeys(this.#keys, this.#schema, id, options);
    await this.openLedger('statusOf');
    return this.statusIn(await subject.read());
  }

  /**
   * Carries out the erasures and ends the retention periods that are due, and finishes follow-up work. Any number of
   * instances may sweep at once. Each gets the receipts of what it did itself.
   */
  async sweep(): Promise<ErasureReceipt[]> {
    await this.openLedger('sweep');
    return new Sweep(this.#keys).run();
  }

  /** @internal For a timer, which must cost next to nothing where nothing can become due. */
  async sweepIfInUse(signal: AbortSignal): Promise<ErasureReceipt[]> {
    const keys = this.#keys;
    if (keys.isAxonLayout) return [];
    await keys.open();
    const isInUse = !keys.listeners.isEmpty || (await keys.agenda.isInUse());
    return isInUse ? new Sweep(keys, signal).run() : [];
  }

  /**
   * Inside `work`, restricted and retained values read clear. With `writes`, a restricted subject's data can also be
   * written, as the rebuild of a projection needs. The reason goes into the ledger before the work starts.
   */
  async withAccess<T>(
    reason: string,
    work: () => T | Promise<T>,
    options: { writes?: boolean } = {},
  ): Promise<T> {
    rejectUnknownOptions('withAccess', options, ['writes']);
    const logged = withoutIds(nonEmptyText('reason', reason), []);
    if (typeof work !== 'function') throw invalidOption('withAccess takes a reason, and then a function.');
    await this.openLedger('withAccess');
    await this.#keys.lifecycle.logAccess(logged);
    return this.#keys.grants.during(work, options.writes === true ? 'write' : 'read');
  }

  /** Asks the key store, not the cache. In the Axon layout, any key that is missing counts as erased. */
  async isErased(keyId: SubjectId): Promise<boolean> {
    const [record] = await this.#keys.readRecords([keyIdOf(this.#schema, keyId, 'The key id')]);
    return this.#keys.layout.access(record, 'read') === 'erased';
  }

  /**
   * Lets new data be written for an erased subject. Old data stays erased. It waits for
   * `maxStalenessMs` before it returns, so that every instance has dropped the destroyed key first.
   */
  async reinstate(keyId: SubjectId): Promise<void> {
    await this.#keys.lifecycle.reinstate(await this.addressOf(keyId));
  }

  /** Makes new writes use a new key. Old data stays readable. */
  async rotate(keyId: SubjectId): Promise<void> {
    await this.openLedger('rotate');
    await this.#keys.lifecycle.rotate(await this.addressOf(keyId));
  }

  /** Calls the listener after each erasure on this instance. Returns a function that stops that. */
  onErased(listener: ErasureListener): () => void;
  /** With a name, the listener hears of every erasure from now on at least once, whoever erases, also after a restart. */
  onErased(listener: ErasureListener, options: { name?: string }): () => void;
  onErased(listener: ErasureListener, options: { name?: string } = {}): () => void {
    rejectUnknownOptions('onErased', options, ['name']);
    if (options.name !== undefined) {
      this.requireLedger('A named listener');
      return this.#keys.listeners.add(checkListenerName(options.name), listener);
    }
    const { listeners } = this.#keys.hooks;
    listeners.add(listener);
    return () => void listeners.delete(listener);
  }

  /** @internal Once it resolves, an erasure on any instance keeps its key id for the named listeners of this one. */
  async registerListeners(): Promise<void> {
    if (this.#keys.listeners.isEmpty) return;
    await this.#keys.open();
    await this.#keys.listeners.register();
  }

  /** Forgets a listener's name, so that no key id is kept for it any more. Resolves to whether the name was known. */
  async retireListener(name: string): Promise<boolean> {
    await this.openLedger('retireListener');
    return this.#keys.listeners.retire(checkListenerName(name));
  }

  /** The ledger, oldest first. It has the records of version 2 too, whose types `exportLedger` gives. */
  async *exportErasures({ after }: { after?: number } = {}): AsyncIterable<LedgerRecord> {
    await this.openLedger('exportErasures');
    yield* this.exportLedger({ after }) as AsyncIterable<LedgerRecord>;
  }

  /** The same records as `exportErasures`, with a type that has holds, restrictions, schedules and retention too. */
  async *exportLedger({ after }: { after?: number } = {}): AsyncIterable<AnyLedgerRecord> {
    await this.openLedger('exportLedger');
    yield* this.#keys.ledger.records(wholeNumber('after', after, 0, 0));
  }

  /** Erases again what a restored key store has brought back. Records that are in effect change nothing. */
  replayErasures(records: AsyncIterable<LedgerRecord> | Iterable<LedgerRecord>): Promise<ReplayReport>;
  /** It also puts back holds, restrictions and scheduled erasures. No instance sweeps until it has finished. */
  replayErasures(records: AsyncIterable<AnyLedgerRecord> | Iterable<AnyLedgerRecord>): Promise<ReplayReport>;
  async replayErasures(
    records: AsyncIterable<AnyLedgerRecord> | Iterable<AnyLedgerRecord>,
  ): Promise<ReplayReport> {
    await this.openLedger('replayErasures');
    return replay(this.#keys, records);
  }

  /** Checks the hash chain. Receipts or heads that were kept elsewhere also show a rewritten or cut-off ledger. */
  async verifyLedger(keptElsewhere?: LedgerHead | readonly LedgerHead[]): Promise<LedgerVerification> {
    const anchors = toArray(keptElsewhere);
    if (
      !anchors.every(
        (anchor) =>
          Number.isSafeInteger(anchor?.sequence) && anchor.sequence > 0 && typeof anchor.hash === 'string',
      )
    ) {
      throw invalidOption('verifyLedger takes receipts or heads, which have a sequence and a hash.');
    }
    await this.openLedger('verifyLedger');
    const { ledger, header, view } = this.#keys;
    // What this instance has seen of the ledger counts as a head that was kept elsewhere.
    return ledger.verify(header.fields.id, anchors.concat(view.head ?? []));
  }

  private async change(
    method: string,
    id: SubjectId,
    options: EraseOptions,
    change: StandingChange,
  ): Promise<SubjectStatus> {
    rejectUnknownOptions(method, options, [...KEY_OPTIONS, 'reason']);
    const { header, standings } = this.#keys;
    const reason = withoutIds(options.reason, [keyIdOf(this.#schema, id, 'The id')]);
    const subject = new SubjectKeys(this.#keys, this.#schema, id, options);
    await this.openLedger(method);
    await subject.confirm();
    if (change.kind === 'hold') await this.refuseToEndHold(subject, reason, change.until);
    const targets = [...subject.chosen].map(([prefix, keyId]) => {
      return { keyId, address: header.addressOf(keyId), prefixLength: prefix.length };
    });
    return this.statusIn(await standings.change(targets, { ...change, reason }, subject.guard));
  }

  /** A hold replaces the one with its reason, so a mistaken date would release the subject to the next sweep. */
  private async refuseToEndHold(subject: SubjectKeys, reason?: string, until?: number): Promise<void> {
    if (until === undefined || until > (await this.#keys.client.now())) return;
    const { holds } = await this.statusIn(await subject.read());
    if (!holds.some((hold) => hold.reason === reason)) return;
    throw invalidOption(
      'The option until is in the past, and would end the hold that has this reason. Give a later date, or call release.',
    );
  }

  private async statusIn(records: readonly (KeyRecord | undefined)[]): Promise<SubjectStatus> {
    return statusOf(records, await this.timeForHolds(records));
  }

  /** The store is asked for the time only if a hold may have ended. */
  private async timeForHolds(records: readonly (KeyRecord | undefined)[]): Promise<number> {
    const mayHaveEnded = records.some((record) =>
      record?.standing?.holds?.some(({ until }) => until !== undefined),
    );
    return mayHaveEnded ? this.#keys.client.now() : -Infinity;
  }

  private async addressOf(keyId: SubjectId): Promise<string> {
    const spelled = keyIdOf(this.#schema, keyId, 'The key id');
    await this.#keys.open();
    return this.#keys.header.addressOf(spelled);
  }

  private async openLedger(method: string): Promise<void> {
    this.requireLedger(method);
    await this.#keys.open();
  }

  private requireLedger(method: string): void {
    if (!this.#keys.layout.keepsHistory) {
      throw new ConfigurationException(
        ErrorCode.NotInAxonMode,
        `${method} needs a ledger and key generations, which layout: 'axon' has no place for. Use the default layout.`,
      );
    }
  }
}

function timeOf(option: string, date: unknown): number {
  if (isDate(date) && !Number.isNaN(date.getTime())) return date.getTime();
  throw invalidOption(`The option ${option} must be a valid Date.`);
}
