import type { EngineRuntime } from './engine-runtime';
import { type RecordState, successor, transition, UNMADE } from './state/key-rules';
import { readUsableRecords } from './state/unwrapped-keys';
import { encodeRecord, type KeyRecord, newGenerationIds } from './store/key-record';
import { untilSettled } from './store/store-client';

/** A key from another store, in Base64. */
export interface ForeignKey {
  readonly keyId: string;
  readonly material: string;
}

export type ImportOutcome = 'imported' | 'present' | 'erased';

/** A key, what the store has at its address, and what is to become of it. */
interface Comparison {
  readonly address: string;
  readonly material: string;
  readonly record?: KeyRecord;
  readonly outcome: ImportOutcome;
}

/** Adds keys that were made elsewhere to a store that may be in use. It never replaces a key or a tombstone. */
export class KeyImporter {
  constructor(private readonly runtime: EngineRuntime) {}

  async preview(keys: readonly ForeignKey[]): Promise<ImportOutcome[]> {
    return (await this.compare(keys)).map(({ outcome }) => outcome);
  }

  /** A key counts as imported only once it has been read back and unwrapped. The keys must fit in one batch. */
  async add(keys: readonly ForeignKey[]): Promise<ImportOutcome[]> {
    const before = await this.compare(keys);
    let present = before;
    await untilSettled('import keys', async () => {
      if (!present.some(isDue)) return true;
      await this.store(present.filter(isDue));
      present = await this.compare(keys);
      return !present.some(isDue) || undefined;
    });
    return present.map(({ outcome }, index) => (outcome === 'erased' ? outcome : before[index].outcome));
  }

  private async compare(keys: readonly ForeignKey[]): Promise<Comparison[]> {
    const { client, header, freshness, masterKeys, view } = this.runtime;
    await this.runtime.open();
    await freshness.renew();
    const addresses = keys.map(({ keyId }) => header.addressOf(keyId));
    const read = await readUsableRecords(client, header.recordFilter(), [...new Set(addresses)]);
    const records = new Map(read.map((record) => [record.address, view.reconcile(record)]));
    const stored = read.flatMap(({ address, keys }) => keys.map((generation) => ({ address, generation })));
    const materials = await masterKeys.unwrap(stored, header.fields.id);
    const held = new Set(stored.map(({ address }, index) => `${address}:${materials[index]}`));

    return addresses.map((address, index) => {
      // Base64 has several spellings of one key, and unwrapping gives this one.
      const material = Buffer.from(keys[index].material, 'base64').toString('base64');
      const record = records.get(address);
      const isErased = !transition(record, { kind: 'import', generation: UNMADE.generation });
      const outcome = held.has(`${address}:${material}`) ? 'present' : 'imported';
      return { address, material, record, outcome: isErased ? 'erased' : outcome };
    });
  }

  /** Whether a write won is left to the next comparison. So is the second of two keys for one address. */
  private async store(due: readonly Comparison[]): Promise<void> {
    const { client, header, masterKeys, rewrapper } = this.runtime;
    const firsts = [...new Map(due.map((key) => [key.address, key])).values()];
    const ids = newGenerationIds(firsts.length);
    await rewrapper.catchUpAfter(async () => {
      const generations = await masterKeys.wrap(
        firsts.map(({ address, material }, index) => ({ address, generation: { id: ids[index], material } })),
        header.fields.secret,
        header.fields.id,
      );
      const rows = firsts.map(({ address, record }, index) => {
        const state = transition(record, { kind: 'import', generation: generations[index] });
        return encodeRecord(successor(address, record, state as RecordState));
      });
      const created = rows.filter(({ revision }) => revision === 1);
      if (created.length > 0) await client.call('create', (store) => store.create(created));
      for (const row of rows)
        if (row.revision > 1) await client.call('replace', (store) => store.replace(row));
      return [...(await client.readRecords(rows.map(({ address }) => address))).values()];
    });
  }
}

function isDue({ outcome }: Comparison): boolean {
  return outcome === 'imported';
}
