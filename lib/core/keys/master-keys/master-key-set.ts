import { ConfigurationException, ErrorCode } from '../../exceptions';
import type { StoredGeneration } from '../store/key-record';
import type { StoreClient } from '../store/store-client';
import { toArray } from '../../../support/values';
import { invalidOption } from '../../options';
import { LocalMasterKey } from './local-master-keys';
import type { MasterKey, MasterKeyItem } from './master-key';

/** A master key, or the hex, Base64 or bytes of a local one. In a list, `rewrap` moves keys to the first. */
export type MasterKeyOption = MasterKey | string | Uint8Array | readonly (MasterKey | string | Uint8Array)[];

/** A generation of a key, and the row that it belongs to. */
export interface PlacedGeneration {
  readonly address: string;
  readonly generation: StoredGeneration;
}

/** The master keys that an engine was given. Without any, material is stored as it is. */
export class MasterKeySet {
  private readonly byId = new Map<string, MasterKey>();

  constructor(
    option: MasterKeyOption | undefined,
    private readonly client: StoreClient,
  ) {
    for (const given of toArray(option)) {
      const key =
        typeof (given as MasterKey | null)?.wrap === 'function'
          ? (given as MasterKey)
          : new LocalMasterKey(given as string);
      if (!/^[ -~]{1,128}$/.test(key.id ?? '') || this.byId.has(key.id)) {
        throw invalidOption('Each master key needs an id of its own, in printable ASCII.');
      }
      this.byId.set(key.id, key);
    }
  }

  get preferredId(): string | undefined {
    return this.byId.keys().next().value;
  }

  require(id: string): MasterKey {
    const key = this.byId.get(id);
    if (key) return key;
    throw new ConfigurationException(
      ErrorCode.WrongMasterKey,
      `The key store uses the master key "${id}", and this engine was given ` +
        `${[...this.byId.keys()].join(', ') || 'none'}. Add the missing one to masterKey.`,
    );
  }

  /** Takes generations whose material is clear. */
  async wrap(
    clear: readonly PlacedGeneration[],
    master: string | undefined,
    storeId: string,
  ): Promise<StoredGeneration[]> {
    if (master === undefined || clear.length === 0) return clear.map(({ generation }) => generation);
    const wrapped = await this.client.call('wrap keys', (_store, signal) =>
      this.require(master).wrap(
        clear.map((placed) => itemOf(placed, signal)),
        storeId,
      ),
    );
    return clear.map(({ generation: { id } }, index) => ({
      id,
      material: wrapped[index].toString('base64'),
      master,
    }));
  }

  /** For where an old wrapping is about to be overwritten, or a master key is first used: the new one must open. */
  async wrapWithProof(
    clear: readonly PlacedGeneration[],
    master: string | undefined,
    storeId: string,
  ): Promise<StoredGeneration[]> {
    const wrapped = await this.wrap(clear, master, storeId);
    const proof = await this.unwrap(
      wrapped.map((generation, index) => ({ ...clear[index], generation })),
      storeId,
    );
    if (proof.every((material, index) => material === clear[index].generation.material)) return wrapped;
    throw invalidOption(
      `The master key "${master}" does not give back what it wrapped. Fix its wrap and unwrap.`,
    );
  }

  /** The clear material of each generation, in Base64. */
  async unwrap(stored: readonly PlacedGeneration[], storeId: string): Promise<string[]> {
    const materials = stored.map(({ generation }) => generation.material ?? '');
    for (const master of new Set(stored.map(({ generation }) => generation.master))) {
      if (master === undefined) continue;
      const indexes = [...stored.keys()].filter((index) => stored[index].generation.master === master);
      const clear = await this.client.call('unwrap keys', (_store, signal) =>
        this.require(master).unwrap(
          indexes.map((index) => itemOf(stored[index], signal)),
          storeId,
        ),
      );
      indexes.forEach((index, position) => {
        const bytes = clear[position];
        if (!bytes) throw doesNotOpen(master);
        materials[index] = bytes.toString('base64');
      });
    }
    return materials;
  }

  async close(): Promise<void> {
    for (const key of this.byId.values()) await key.close?.();
  }
}

function itemOf(
  { address, generation: { id, material = '' } }: PlacedGeneration,
  signal: AbortSignal,
): MasterKeyItem {
  const item = { bytes: Buffer.from(material, 'base64'), context: Buffer.from(`${address}:${id}`) };
  // The signal is not enumerable, so that a master key can still serialize its items or post them to a thread.
  return Object.defineProperty(item, 'signal', { value: signal });
}

function doesNotOpen(master: string): ConfigurationException {
  return new ConfigurationException(
    ErrorCode.WrongMasterKey,
    `The master key "${master}" does not open a stored key: it is the wrong key, or the row was altered or ` +
      `moved. Supply the master key that the store was written with.`,
  );
}
