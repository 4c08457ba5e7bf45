import { toArray } from '../../support/values';
import { ConfigurationException, ErrorCode } from '../exceptions';
import { invalidOption, rejectUnknownOptions, wholeNumber } from '../options';
import { keyIdOf, type SubjectId } from '../schema/key-id';
import { Schema } from '../schema/schema';
import { type CryptoEngine, keysOf } from './crypto-engine';
import type { EngineRuntime } from './engine-runtime';
import { erase } from './eraser';
import type { SubjectKeyOptions } from './erasure/prefix-choice';
import type { ErasureListener, ErasureReceipt } from './erasure/receipt';
import type { LedgerVerification } from './ledger/ledger';
import type { LedgerHead, LedgerRecord } from './ledger/ledger-record';
import { replay, type ReplayReport } from './replay';
import { isTombstone } from './store/key-record';
import { SubjectKeys } from './subject-key-ids';

/** Options of `KeyService.eraseSubject`. */
export interface EraseOptions extends SubjectKeyOptions {
  /** Kept in the ledger for ever, so name a ticket and not a person. */
  reason?: string;
}

/** The state of one of a subject's keys. */
export interface SubjectKeyState {
  readonly prefix: string;
  readonly state: 'live' | 'erased' | 'none';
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

  /** Says which keys `eraseSubject` would erase with these options, or throws as it would. It changes nothing. */
  async previewErasure(id: SubjectId, options: SubjectKeyOptions = {}): Promise<SubjectKeyState[]> {
    rejectUnknownOptions('previewErasure', options, [...KEY_OPTIONS, 'reason']);
    const subject = new SubjectKeys(this.#keys, this.#schema, id, options);
    const records = await subject.read();
    return [...subject.chosen.keys()].map((prefix, index) => {
      const record = records[index];
      return { prefix, state: !record ? 'none' : isTombstone(record) ? 'erased' : 'live' };
    });
  }

  /** Destroys exactly one key. */
  async deleteKey(keyId: SubjectId, { reason }: Pick<EraseOptions, 'reason'> = {}): Promise<ErasureReceipt> {
    return erase(this.#keys, { keyIds: [keyIdOf(this.#schema, keyId, 'The key id')], reason });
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
  onErased(listener: ErasureListener): () => void {
    const { listeners } = this.#keys.hooks;
    listeners.add(listener);
    return () => void listeners.delete(listener);
  }

  /** The ledger, oldest first: erasures, and the reinstatements and rotations between them. */
  async *exportErasures({ after }: { after?: number } = {}): AsyncIterable<LedgerRecord> {
    await this.openLedger('exportErasures');
    yield* this.#keys.ledger.records(wholeNumber('after', after, 0, 0));
  }

  /** Erases again what a restored key store has brought back. Records that are in effect change nothing. */
  async replayErasures(records: AsyncIterable<LedgerRecord> | Iterable<LedgerRecord>): Promise<ReplayReport> {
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

  private async addressOf(keyId: SubjectId): Promise<string> {
    const spelled = keyIdOf(this.#schema, keyId, 'The key id');
    await this.#keys.open();
    return this.#keys.header.addressOf(spelled);
  }

  private async openLedger(method: string): Promise<void> {
    if (!this.#keys.layout.keepsHistory) {
      throw new ConfigurationException(
        ErrorCode.NotInAxonMode,
        `${method} needs a ledger and key generations, which layout: 'axon' has no place for. Use the default layout.`,
      );
    }
    await this.#keys.open();
  }
}
