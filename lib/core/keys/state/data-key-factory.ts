import { randomFillSync } from 'node:crypto';
import type { DataKey } from '../../cipher/data-key';
import { SoftwareKey } from '../../cipher/software-key';
import type { MasterKeySet, PlacedGeneration } from '../master-keys/master-key-set';
import { damagedStore, newGenerationIds } from '../store/key-record';
import type { StoreHeader } from './store-header';

export interface NewKey extends PlacedGeneration {
  readonly key: DataKey;
}

/** Where key material is made and kept: in the records themselves, or in an HSM. */
export interface DataKeyFactory {
  generate(addresses: readonly string[], keyBytes: number): Promise<NewKey[]>;
  load(generations: readonly PlacedGeneration[]): Promise<DataKey[]>;
  /** Removes a key that lost the race to be stored. */
  discard?(generation: PlacedGeneration): Promise<void>;
}

const AES_KEY_IN_BASE64 = /^(?:[A-Za-z0-9+/]{43}=|[A-Za-z0-9+/]{32}|[A-Za-z0-9+/]{22}==)$/;

/** Keeps the material in the key record, wrapped if the store has a master key. */
export class SoftwareKeyFactory implements DataKeyFactory {
  constructor(
    private readonly masterKeys: MasterKeySet,
    private readonly header: StoreHeader,
  ) {}

  async generate(addresses: readonly string[], keyBytes: number): Promise<NewKey[]> {
    const ids = newGenerationIds(addresses.length);
    const random = randomFillSync(Buffer.alloc(addresses.length * keyBytes));
    const clear = addresses.map((address, index) => ({
      address,
      generation: {
        id: ids[index],
        material: random.toString('base64', index * keyBytes, (index + 1) * keyBytes),
      },
    }));
    random.fill(0);
    const { secret, id: storeId } = this.header.fields;
    const stored = await this.masterKeys.wrap(clear, secret.master, storeId);
    return clear.map(({ address, generation: { id, material } }, index) => ({
      address,
      generation: stored[index],
      key: new SoftwareKey(parseInt(id, 16), material),
    }));
  }

  async load(generations: readonly PlacedGeneration[]): Promise<DataKey[]> {
    const materials = await this.masterKeys.unwrap(generations, this.header.fields.id);
    return materials.map((material, index) => {
      if (!AES_KEY_IN_BASE64.test(material)) throw damagedStore('A stored key is not an AES key.');
      return new SoftwareKey(parseInt(generations[index].generation.id, 16), material);
    });
  }
}
