import type { DataKey } from '../../cipher/data-key';
import { type DataKeyFactory, newGenerationsAt } from '../state/data-key-factory';
import type { StoreHeader } from '../state/store-header';
import { encodeRecord, type KeyRecord } from '../store/key-record';
import { type StoreClient, untilSettled } from '../store/store-client';
import { KeyRing } from './key-ring';

/** Reads key rings from the store, and creates the missing ones. A key is returned only once it is durable. */
export class KeyRingRepository {
  constructor(
    private readonly client: StoreClient,
    private readonly header: StoreHeader,
    private readonly keyFactory: DataKeyFactory,
    private readonly keyBytes: number,
    /** Brings new records under the present master key, in case that changed while they were being stored. */
    private readonly afterCreating: (records: readonly KeyRecord[]) => Promise<void>,
  ) {}

  /** One ring for each key id, in order. The key ids must fit in one batch of the store. */
  async ringsOf(keyIds: readonly string[], createsMissing: boolean): Promise<(KeyRing | undefined)[]> {
    const addresses = keyIds.map((keyId) => this.header.addressOf(keyId));
    const records = await this.client.readRecords(addresses);
    const ready = new Map<string, DataKey>();
    const missing = addresses.filter((address) => !records.has(address));
    if (createsMissing && missing.length > 0) {
      for (const record of await this.create(missing, ready)) records.set(record.address, record);
    }
    const strays = [...records.values()].filter((record) => this.isUnderRetiredMaster(record));
    if (strays.length > 0) await this.header.refresh().then(() => this.afterCreating(strays));

    const stored = [];
    for (const { address, keys } of records.values()) {
      if (!ready.has(address)) for (const generation of keys) stored.push({ address, generation });
    }
    const loaded = await this.keyFactory.load(stored);
    const rings = new Map<string, KeyRing>();
    let taken = 0;
    for (const { address, keys, destroyed } of records.values()) {
      const made = ready.get(address);
      const live = made ? [made] : loaded.slice(taken, (taken += keys.length));
      rings.set(
        address,
        new KeyRing(
          address,
          live,
          destroyed.map((id) => parseInt(id, 16)),
        ),
      );
    }
    return addresses.map((address) => rings.get(address));
  }

  /** A creation that timed out may have landed after a rewrap had passed. */
  private isUnderRetiredMaster({ keys }: KeyRecord): boolean {
    const { secret, retiring } = this.header.fields;
    return keys.some(
      ({ master }) => master !== undefined && master !== secret.master && !retiring.includes(master),
    );
  }

  /** Returns the records that now stand, which are another writer's where that one came first. */
  private async create(addresses: readonly string[], ready: Map<string, DataKey>): Promise<KeyRecord[]> {
    const fresh = await this.keyFactory.generate(newGenerationsAt(addresses), this.keyBytes);
    let records = fresh.map(({ address, generation }): KeyRecord => ({
      address,
      revision: 1,
      epoch: 0,
      keys: [generation],
      destroyed: [],
    }));
    if (!(await this.client.call('create', (store) => store.create(records.map(encodeRecord))))) {
      const readBack = async (): Promise<KeyRecord[] | undefined> => {
        const standing = await this.client.readRecords(addresses);
        const all = addresses.map((address) => standing.get(address));
        return all.every((record) => record !== undefined) ? all : undefined;
      };
      records = await untilSettled('read a new key back', readBack, 15);
    }
    for (const [index, { address, generation, key }] of fresh.entries()) {
      const { keys } = records[index];
      if (keys.length === 1 && keys[0].id === generation.id) ready.set(address, key);
      else if (!keys.some(({ id }) => id === generation.id))
        await this.keyFactory.discard?.({ address, generation });
    }
    await this.afterCreating(records);
    return records;
  }
}
