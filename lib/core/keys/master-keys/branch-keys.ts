import type { StoredGeneration } from '../store/key-record';
import type { MasterKey } from './master-key';

/** What wraps a key: nothing, a master key, or one branch key of a master key. */
export type Wrapping = Pick<StoredGeneration, 'master' | 'branch'>;

export function isSameWrapping(one: Wrapping, other: Wrapping): boolean {
  return one.master === other.master && one.branch === other.branch;
}

/** A branch key that its master key has unwrapped. */
export interface OpenBranch {
  readonly key: MasterKey;
  /** Until then, on the clock of `performance.now()`, there is no need to call `open` again. */
  readonly freshUntil: number;
}

/**
 * The `branches` of a master key that wraps one key, which in turn wraps the subject keys. A branch is that key in
 * its wrapped form. The header names the one in use, so all instances share it. Each row holds its own too, so no
 * change to the header can lose a key.
 */
export interface BranchKeys {
  create(storeId: string, signal?: AbortSignal): Promise<string>;
  /** `undefined` if the branch is not one of this master key and store. */
  open(branch: string, storeId: string, signal?: AbortSignal): Promise<OpenBranch | undefined>;
}

export function branchesOf(key: MasterKey | undefined): BranchKeys | undefined {
  return (key as { branches?: BranchKeys } | undefined)?.branches;
}
