import { chunksOf } from '../../../support/values';
import type { LedgerEvent, AnyLedgerKey } from '../ledger/ledger-record';
import type { PlacedGeneration } from '../master-keys/master-key-set';
import type { KeyRecord, RetentionTerm } from '../store/key-record';
import type { Agenda } from './agenda';
import { type DataKeyFactory, newGenerationsAt } from './data-key-factory';
import { type KeyEvent, type NewGeneration, successor, transition, UNMADE } from './key-rules';
import type { RecordWriter } from './record-writer';
import type { Rewrapper } from './rewrapper';
import type { SealedKeyIds } from './sealed-key-ids';
import { loneStamp } from './write-stamps';

const KEYS_OF_A_LEDGER_RECORD = 250;

/** A retention key, or with no term the first key of a subject whose record was made by a hold or the like. */
export interface WantedKey {
  readonly keyId: string;
  readonly address: string;
  readonly prefixLength?: number;
  readonly term?: RetentionTerm;
}

interface Parts {
  readonly writer: RecordWriter;
  readonly agenda: Agenda;
  readonly rewrapper: Rewrapper;
  readonly keyIds: SealedKeyIds;
  readonly keyFactory: DataKeyFactory;
  readonly keyBytes: number;
}

/** Adds keys to records that exist. The ledger is told, since that is how a sweep learns of their end dates. */
export class KeyAdder {
  private readonly underWay = new Map<string, Promise<unknown>>();

  constructor(private readonly parts: Parts) {}

  /** Like `add`, but waits for a key that another call is adding. Changes to one record would go one at a time. */
  async addOnce(wanted: readonly WantedKey[]): Promise<void> {
    const { underWay } = this;
    const own = wanted.filter((key) => !underWay.has(nameOf(key)));
    const adding = this.add(own).finally(() => own.forEach((key) => underWay.delete(nameOf(key))));
    for (const key of own) underWay.set(nameOf(key), adding);
    await Promise.all(new Set(wanted.flatMap((key) => underWay.get(nameOf(key)) ?? [])));
  }

  /** Leaves out what a record has by now, or cannot take. Gives the records as it last saw them. */
  async add(wanted: readonly WantedKey[]): Promise<Map<string, KeyRecord>> {
    if (wanted.some(({ term }) => term)) await this.parts.agenda.begin();
    const records = new Map<string, KeyRecord>();
    for (const chunk of chunksOf(wanted, KEYS_OF_A_LEDGER_RECORD))
      for (const record of await this.parts.rewrapper.catchUpAfter(() => this.addTogether(chunk)))
        records.set(record.address, record);
    return records;
  }

  private async addTogether(wanted: readonly WantedKey[]): Promise<KeyRecord[]> {
    const { writer, keyFactory } = this.parts;
    const made = new Map<WantedKey, PlacedGeneration>();
    const addresses = [...new Set(wanted.map(({ address }) => address))];
    // Without a commit, a crash after the row would leave a key that no sweep knows of.
    if (!writer.isAtomic && wanted.some(({ term }) => term))
      await writer.write([], () => ({ records: [], event: { ...eventOf(wanted), isAdvance: true } }));

    let seen: ReadonlyMap<string, KeyRecord> = new Map();
    const stored = await writer.write(addresses, async (present) => {
      seen = present;
      const due = wanted.filter((key) => transition(present.get(key.address), this.eventFor(key, UNMADE)));
      await this.generate(due, made);
      const changed = new Map<string, KeyRecord>();
      const stamp = loneStamp();
      for (const key of due) {
        const { address, generation } = made.get(key) as PlacedGeneration;
        const state = transition(
          changed.get(address) ?? present.get(address),
          this.eventFor(key, { generation, stamp }),
        );
        if (state) changed.set(address, successor(address, present.get(address), state));
      }
      return due.length > 0 ? { records: [...changed.values()], event: eventOf(due) } : undefined;
    });

    const records = [...addresses.flatMap((address) => seen.get(address) ?? []), ...(stored?.records ?? [])];
    const inUse = new Set(records.flatMap(({ keys }) => keys.map(({ id }) => id)));
    for (const key of made.values()) if (!inUse.has(key.generation.id)) await keyFactory.discard?.(key);
    return [...new Map(records.map((record) => [record.address, record])).values()];
  }

  private async generate(due: readonly WantedKey[], made: Map<WantedKey, PlacedGeneration>): Promise<void> {
    const unmade = due.filter((key) => !made.has(key));
    if (unmade.length === 0) return;
    const { keyFactory, keyBytes } = this.parts;
    const fresh = await keyFactory.generate(newGenerationsAt(unmade.map(({ address }) => address)), keyBytes);
    fresh.forEach(({ address, generation }, index) => made.set(unmade[index], { address, generation }));
  }

  private eventFor({ keyId, address, prefixLength, term }: WantedKey, made: NewGeneration): KeyEvent {
    if (!term) return { kind: 'create', prefixLength, ...made };
    const sealed = made === UNMADE ? undefined : this.parts.keyIds.seal(keyId, address, prefixLength);
    return { kind: 'add retention key', term, sealed, ...made };
  }
}

function nameOf({ address, term }: WantedKey): string {
  return `${address} ${term?.until} ${term?.overridesErasure}`;
}

function eventOf(wanted: readonly WantedKey[]): LedgerEvent {
  const keys = wanted.map(({ address, term }): AnyLedgerKey => ({
    digest: address,
    epoch: 0,
    destroyed: [],
    ...(term && { until: new Date(term.until).toISOString() }),
  }));
  return { kind: 'new-key', at: new Date().toISOString(), keys };
}
