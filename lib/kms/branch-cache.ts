import { LRUCache } from 'lru-cache';
import { randomBytes } from 'node:crypto';
import { LocalMasterKey, type MasterKey, type MasterKeyItem } from '../core';
import { type BranchKeys, invalidOption, masterKeyItem, type OpenBranch } from '../core/spi';
import { BranchLease } from './branch-lease';

const BRANCH_KEY_BYTES = 32;
/** A store has one branch key, and two during a rewrap. The bound is for rows that someone has tampered with. */
const MOST_BRANCHES = 1000;

/** Makes the branch keys of one master key, and keeps the unwrapped ones for a while. */
export class BranchCache implements BranchKeys {
  private readonly leases = new LRUCache<string, BranchLease>({ max: MOST_BRANCHES });

  constructor(
    private readonly masterKey: MasterKey,
    private readonly cacheMs: number,
  ) {}

  /** The new key is unwrapped once, so that nothing is stored under a key that cannot be had back. */
  async create(storeId: string, signal?: AbortSignal): Promise<string> {
    const item = itemOf(randomBytes(BRANCH_KEY_BYTES), storeId, signal);
    const [wrapped] = await this.masterKey.wrap([item], storeId);
    const branch = Buffer.from(wrapped).toString('base64');
    const opened = await this.open(branch, storeId, signal);
    // The id of a local key is a digest of its bytes.
    if (opened?.key.id === new LocalMasterKey(item.bytes).id) return branch;
    throw invalidOption(
      `The master key "${this.masterKey.id}" does not give back what it wrapped. Check that it is an encryption key.`,
    );
  }

  open(branch: string, storeId: string, signal?: AbortSignal): Promise<OpenBranch | undefined> {
    const name = `${storeId}:${branch}`;
    let lease = this.leases.get(name);
    if (!lease) {
      lease = new BranchLease((own) => this.unwrap(branch, storeId, own), this.cacheMs);
      this.leases.set(name, lease);
    }
    return lease.open(signal);
  }

  forget(): void {
    for (const lease of this.leases.values()) lease.end();
    this.leases.clear();
  }

  private async unwrap(branch: string, storeId: string, signal: AbortSignal): Promise<MasterKey | undefined> {
    const item = itemOf(Buffer.from(branch, 'base64'), storeId, signal);
    const [bytes] = await this.masterKey.unwrap([item], storeId);
    return bytes?.length === BRANCH_KEY_BYTES ? new LocalMasterKey(bytes) : undefined;
  }
}

function itemOf(bytes: Buffer, storeId: string, signal: AbortSignal | undefined): MasterKeyItem {
  return masterKeyItem(bytes, `branch:${storeId}`, signal);
}
