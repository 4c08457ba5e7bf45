import { randomFillSync } from 'node:crypto';
import type { DataKey } from '../../cipher/data-key';
import { SoftwareKey } from '../../cipher/software-key';
import type { MasterKeySet, PlacedGeneration } from '../master-keys/master-key-set';
import { damagedStore, newGenerationIds } from '../store/key-record';
import type { StoreHeader } from './store-header';

interface NewKey extends PlacedGeneration {
  readonly key: DataKey;
}

/** Makes new data keys, and usable ones out of stored generations. The material is in the record, or in an HSM. */
export interface DataKeyFactory {
  /** Makes one key for each generation. Only the ids of the generations are given. */
  generate(generations: readonly PlacedGeneration[], keyBytes: number): Promise<NewKey[]>;
  load(generations: readonly PlacedGeneration[]): Promise<DataKey[]>;
  /** Removes a key that lost the race to be stored. */
  discard?(generation: PlacedGeneration): Promise<void>;
}

export function newGenerationsAt(addresses: readonly string[]): PlacedGeneration[] {
  return newGenerationIds(addresses.length).map((id, index) => ({
    address: addresses[index],
    generation: { id },
  }));
}

const AES_KEY_IN_BASE64 = /^(?:[A-Za-z0-9+/]{43}=|[A-Za-z0-9+/]{32}|[A-Za-z0-9+/]{22}==)$/;

export function isAesKey(material: string): boolean {
  return AES_KEY_IN_BASE64.test(material);
}

/** Keeps the material in the key record, wrapped if the store has a master key. */
export class SoftwareKeyFactory implements DataKeyFactory {
  constructor(
    private readonly masterKeys: MasterKeySet,
    private readonly header: StoreHeader,
  ) {}

  async generate(generations: readonly PlacedGeneration[], keyBytes: number): Promise<NewKey[]> {
    const random = randomFillSync(Buffer.alloc(generations.length * keyBytes));
    const clear = generations.map(({ address, generation: { id } }, index) => ({
      address,
      generation: {
        id,
        material: random.toString('base64', index * keyBytes, (index + 1) * keyBytes),
      },
    }));
    random.fill(0);
    const { secret, id: storeId } = this.header.fields;
    const stored = await this.masterKeys.wrap(clear, secret, storeId);
    return clear.map(({ address, generation: { id, material } }, index) => ({
      address,
      generation: stored[index],
      key: new SoftwareKey(parseInt(id, 16), material),
    }));
  }

  async load(generations: readonly PlacedGeneration[]): Promise<DataKey[]> {
    const materials = await this.masterKeys.unwrap(generations, this.header.fields.id);
    return materials.map((material, index) => {
      if (!isAesKey(material)) throw damagedStore('A stored key is not an AES key.');
      return new SoftwareKey(parseInt(generations[index].generation.id, 16), material);
    });
  }
}
