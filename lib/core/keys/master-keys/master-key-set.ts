import { ConfigurationException, ErrorCode } from '../../exceptions';
import type { StoredGeneration } from '../store/key-record';
import type { StoreClient } from '../store/store-client';
import { toArray } from '../../../support/values';
import { invalidOption } from '../../options';
import { branchesOf, isSameWrapping, type OpenBranch, type Wrapping } from './branch-keys';
import { LocalMasterKey } from './local-master-keys';
import { type MasterKey, type MasterKeyItem, masterKeyItem } from './master-key';

/** A master key, or the hex, Base64 or bytes of a local one. In a list, `rewrap` moves keys to the first. */
export type MasterKeyOption = MasterKey | string | Uint8Array | readonly (MasterKey | string | Uint8Array)[];

/** Whether keys that are not wrapped are used. `'auto'` refuses them once the store is fully wrapped. */
export type UnwrappedKeyPolicy = 'auto' | 'refuse' | 'accept';

/** A generation of a key, and the row that it belongs to. */
export interface PlacedGeneration {
  readonly address: string;
  readonly generation: StoredGeneration;
}

/** The master keys that an engine was given. Without any, material is stored as it is. */
export class MasterKeySet {
  private readonly byId = new Map<string, MasterKey>();
  private confirmed?: { readonly branch: string; readonly until: number };

  constructor(
    option: MasterKeyOption | undefined,
    readonly unwrappedKeys: UnwrappedKeyPolicy,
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
    if (unwrappedKeys === 'refuse' && this.byId.size === 0)
      throw invalidOption(`unwrappedKeys: 'refuse' needs a masterKey. Check your environment.`);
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

  get prefersBranches(): boolean {
    return branchesOf(this.byId.values().next().value) !== undefined;
  }

  /** The first master key, with a new branch key if it has such. */
  async newWrapping(storeId: string): Promise<Wrapping> {
    const master = this.preferredId;
    const branches = branchesOf(this.byId.values().next().value);
    if (!branches) return { master };
    return {
      master,
      branch: await this.client.call('wrap keys', (_store, signal) => branches.create(storeId, signal)),
    };
  }

  /** Takes generations whose material is clear. */
  async wrap(
    clear: readonly PlacedGeneration[],
    { master, branch }: Wrapping,
    storeId: string,
  ): Promise<StoredGeneration[]> {
    if (master === undefined || clear.length === 0) return clear.map(({ generation }) => generation);
    const wrapped = await this.client.call('wrap keys', async (_store, signal) => {
      const { key } = await this.open(master, branch, storeId, signal);
      return key.wrap(
        clear.map((placed) => itemOf(placed, signal)),
        storeId,
      );
    });
    return clear.map(({ generation: { id } }, index) => ({
      id,
      material: wrapped[index].toString('base64'),
      master,
      ...(branch !== undefined && { branch }),
    }));
  }

  /** For where an old wrapping is about to be overwritten, or a master key is first used: the new one must open. */
  async wrapWithProof(
    clear: readonly PlacedGeneration[],
    wrapping: Wrapping,
    storeId: string,
  ): Promise<StoredGeneration[]> {
    const wrapped = await this.wrap(clear, wrapping, storeId);
    const proof = await this.unwrap(
      wrapped.map((generation, index) => ({ ...clear[index], generation })),
      storeId,
    );
    if (proof.every((material, index) => material === clear[index].generation.material)) return wrapped;
    throw invalidOption(
      `The master key "${wrapping.master}" does not give back what it wrapped. Fix its wrap and unwrap.`,
    );
  }

  /** The clear material of each generation, in Base64. */
  async unwrap(stored: readonly PlacedGeneration[], storeId: string): Promise<string[]> {
    const materials = stored.map(({ generation }) => generation.material ?? '');
    for (const {
      wrapping: { master, branch },
      indexes,
    } of groupByWrapping(stored)) {
      if (master === undefined) continue;
      const clear = await this.client.call('unwrap keys', async (_store, signal) => {
        const { key } = await this.open(master, branch, storeId, signal);
        return key.unwrap(
          indexes.map((index) => itemOf(stored[index], signal)),
          storeId,
        );
      });
      indexes.forEach((index, position) => {
        const bytes = clear[position];
        if (!bytes) throw doesNotOpen(master);
        materials[index] = bytes.toString('base64');
      });
    }
    return materials;
  }

  /** False if `confirm` must be called before a cached key is used. */
  isConfirmed({ branch }: Wrapping, now: number): boolean {
    return branch === undefined || (this.confirmed?.branch === branch && now < this.confirmed.until);
  }

  /** Throws if the master key no longer opens the branch key, so that disabling it also ends the use of cached keys. */
  async confirm({ master, branch }: Wrapping, storeId: string): Promise<void> {
    if (master === undefined || branch === undefined) return;
    const { freshUntil } = await this.client.call('unwrap keys', (_store, signal) =>
      this.open(master, branch, storeId, signal),
    );
    this.confirmed = { branch, until: freshUntil };
  }

  async close(): Promise<void> {
    this.confirmed = undefined;
    for (const key of this.byId.values()) await key.close?.();
  }

  private async open(
    master: string,
    branch: string | undefined,
    storeId: string,
    signal: AbortSignal,
  ): Promise<OpenBranch> {
    const key = this.require(master);
    if (branch === undefined) return { key, freshUntil: Infinity };
    const opened = await branchesOf(key)?.open(branch, storeId, signal);
    if (!opened) throw doesNotOpen(master);
    return opened;
  }
}

function groupByWrapping(stored: readonly PlacedGeneration[]): { wrapping: Wrapping; indexes: number[] }[] {
  const groups: { wrapping: Wrapping; indexes: number[] }[] = [];
  stored.forEach(({ generation }, index) => {
    const group = groups.find(({ wrapping }) => isSameWrapping(wrapping, generation));
    if (group) group.indexes.push(index);
    else groups.push({ wrapping: generation, indexes: [index] });
  });
  return groups;
}

function itemOf(
  { address, generation: { id, material = '' } }: PlacedGeneration,
  signal: AbortSignal,
): MasterKeyItem {
  return masterKeyItem(Buffer.from(material, 'base64'), `${address}:${id}`, signal);
}

function doesNotOpen(master: string): ConfigurationException {
  return new ConfigurationException(
    ErrorCode.WrongMasterKey,
    `The master key "${master}" does not open a stored key: it is the wrong key, or the row was altered or ` +
      `moved. Supply the master key that the store was written with.`,
  );
}
