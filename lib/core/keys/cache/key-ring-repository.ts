import { performance } from 'node:perf_hooks';
import type { DataKey } from '../../cipher/data-key';
import { type DataKeyFactory, newGenerationsAt } from '../state/data-key-factory';
import type { Freshness } from '../state/freshness';
import type { KeyAdder } from '../state/key-adder';
import type { KeyLayout } from '../state/key-layout';
import { type RecordState, successor } from '../state/key-rules';
import type { Rewrapper } from '../state/rewrapper';
import { hasGoneBack } from '../state/sighting';
import type { StoreHeader } from '../state/store-header';
import type { StoreView } from '../state/store-view';
import { WriteStamps } from '../state/write-stamps';
import { type Damage, readSoundRecords, sparingSoundRows } from '../store/damage';
import { encodeRecord, type KeyRecord } from '../store/key-record';
import { type StoreClient, untilSettled } from '../store/store-client';
import { KeyRing } from './key-ring';

/** One key that a batch asks for. */
export interface Lookup {
  readonly keyId: string;
  /** What a new key remembers. */
  readonly prefixLength?: number;
  /** What the cache had for the key, if that has expired or fallen short. */
  readonly cached?: KeyRing;
  /** Such a key is created at once. If it exists, that ends as when another writer came first. */
  readonly isLikelyNew?: boolean;
}

/** What the repository works with. */
interface Parts {
  readonly client: StoreClient;
  readonly view: StoreView;
  readonly layout: KeyLayout;
  readonly header: StoreHeader;
  readonly freshness: Freshness;
  readonly rewrapper: Rewrapper;
  readonly adder: KeyAdder;
  readonly keyFactory: DataKeyFactory;
  readonly keyBytes: number;
}

/** Reads key rings from the store, and creates the missing ones. A key is returned only once it is durable. */
export class KeyRingRepository {
  private readonly stamps = new WriteStamps();

  constructor(private readonly parts: Parts) {}

  /** For each look-up its ring, nothing, or what is wrong with its row. The look-ups must fit in one batch. */
  async ringsOf(lookups: readonly Lookup[], isForWriting: boolean): Promise<(KeyRing | Error | undefined)[]> {
    const { client, header, freshness, rewrapper } = this.parts;
    const addresses = lookups.map(({ keyId }) => header.addressOf(keyId));
    const damage: Damage = new Map();
    const sentAt = performance.now();
    const usable = header.recordFilter();
    const sought = addresses.filter((_address, index) => !lookups[index].isLikelyNew);
    const read =
      sought.length > 0 ? await readSoundRecords(client, sought, damage) : new Map<string, KeyRecord>();
    const sound = usable(read.values(), damage);
    this.doubtContradicted(lookups, read, damage);
    let records = [...freshness.accept(sound, sentAt)];

    const keys = new Map<string, DataKey[]>();
    if (isForWriting) {
      const missing = new Map<string, Lookup>();
      addresses.forEach((address, index) => {
        if (!read.has(address) && !damage.has(address)) missing.set(address, lookups[index]);
      });
      if (missing.size > 0)
        for (const record of await this.create(missing, keys, damage)) records.push(record);
      if (records.some(isKeyless)) records = await this.withFirstKeys(records, lookups, addresses);
    }
    const outdated = await rewrapper.prepare(records, isForWriting, damage);
    await this.load(
      records.filter(({ address }) => !keys.has(address) && !damage.has(address)),
      keys,
      damage,
    );

    const rings = new Map<string, KeyRing>();
    for (const record of records) {
      const { address } = record;
      rings.set(address, KeyRing.of(record, keys.get(address) ?? [], !outdated.has(address)));
    }
    return addresses.map((address) => damage.get(address) ?? rings.get(address));
  }

  /** For records that a hold or the like made before their subjects had a key. */
  private async withFirstKeys(
    records: KeyRecord[],
    lookups: readonly Lookup[],
    addresses: readonly string[],
  ): Promise<KeyRecord[]> {
    const { adder, freshness } = this.parts;
    const wanted = records.filter(isKeyless).map(({ address }) => {
      const { keyId, prefixLength } = lookups[addresses.indexOf(address)];
      return { keyId, address, prefixLength };
    });
    const sentAt = performance.now();
    const added = freshness.accept([...(await adder.add(wanted)).values()], sentAt);
    return [...records.filter((record) => !isKeyless(record)), ...added];
  }

  /** The next check decides whether the store has gone back, or only this answer was behind. */
  private doubtContradicted(lookups: readonly Lookup[], read: Map<string, KeyRecord>, damage: Damage): void {
    if (!this.parts.freshness.isWatching) return;
    for (const { cached } of lookups) {
      if (cached && !damage.has(cached.address) && hasGoneBack(cached.sighting, read.get(cached.address)))
        this.parts.view.witnesses.doubt(cached.sighting);
    }
  }

  private load(records: readonly KeyRecord[], into: Map<string, DataKey[]>, damage: Damage): Promise<void> {
    return sparingSoundRows(records, damage, async (part) => {
      const stored = [];
      for (const { address, keys } of part)
        for (const generation of keys) stored.push({ address, generation });
      const loaded = await this.parts.keyFactory.load(stored);
      let taken = 0;
      for (const { address, keys } of part) into.set(address, loaded.slice(taken, (taken += keys.length)));
    });
  }

  /** Returns the records that now stand, which are another writer's where that one came first. */
  private async create(
    missing: ReadonlyMap<string, Lookup>,
    ready: Map<string, DataKey[]>,
    damage: Damage,
  ): Promise<readonly KeyRecord[]> {
    const { client, layout, header, freshness, keyFactory, keyBytes } = this.parts;
    const usable = header.recordFilter();
    const addresses = [...missing.keys()];
    const fresh = await keyFactory.generate(newGenerationsAt(addresses), keyBytes);
    const sentAt = performance.now();
    const created = await this.stamps.during(async (stamp) => {
      const records = fresh.map(({ address, generation }) => {
        const { prefixLength } = missing.get(address) as Lookup;
        const state = layout.transition(undefined, { kind: 'create', generation, stamp, prefixLength });
        return successor(address, undefined, state as RecordState);
      });
      return (await client.call('create', (store) => store.create(records.map(encodeRecord)))) && records;
    });
    const records = freshness.accept(
      created || usable(await this.readBack(addresses, damage), damage),
      sentAt,
    );
    const standing = new Map(records.map(({ address, keys }) => [address, keys]));
    for (const { address, generation, key } of fresh) {
      const keys = standing.get(address);
      if (keys?.length === 1 && keys[0].id === generation.id) ready.set(address, [key]);
      else if (keys && !keys.some(({ id }) => id === generation.id))
        await keyFactory.discard?.({ address, generation });
    }
    return records;
  }

  private readBack(addresses: readonly string[], damage: Damage): Promise<KeyRecord[]> {
    const attempt = async (): Promise<KeyRecord[] | undefined> => {
      const standing = await readSoundRecords(this.parts.client, addresses, damage);
      const isWhole = addresses.every((address) => standing.has(address) || damage.has(address));
      return isWhole ? [...standing.values()] : undefined;
    };
    return untilSettled('read a new key back', attempt, 15);
  }
}

function isKeyless({ standing }: KeyRecord): boolean {
  return standing?.isKeyless === true;
}
