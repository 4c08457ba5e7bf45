import { ConfigurationException, ErrorCode, type MasterKeyItem } from '../core';
import type { BranchKeys } from '../core/spi';

const LENGTH_BYTES = 2;

/**
 * An envelope behind the plain `MasterKey` interface, where no engine chooses the branch. Each result starts with its
 * branch. The first one that opens is kept for wrapping, and since an engine starts by unwrapping the store's header,
 * all instances still share one.
 */
export class DirectWrapping {
  private readonly branchByStore = new Map<string, Promise<string>>();

  constructor(private readonly branches: BranchKeys) {}

  async wrap(items: readonly MasterKeyItem[], storeId: string): Promise<Buffer[]> {
    if (items.length === 0) return [];
    const { signal } = items[0];
    const branch = await this.branchFor(storeId, signal);
    const opened = await this.branches.open(branch, storeId, signal);
    if (!opened) {
      throw new ConfigurationException(
        ErrorCode.WrongMasterKey,
        'The master key no longer opens its branch key. Supply the one that the store was written with.',
      );
    }
    const branchBytes = Buffer.from(branch, 'base64');
    const length = Buffer.alloc(LENGTH_BYTES);
    length.writeUInt16BE(branchBytes.length);
    return (await opened.key.wrap(items, storeId)).map((sealed) =>
      Buffer.concat([length, branchBytes, sealed]),
    );
  }

  async unwrap(items: readonly MasterKeyItem[], storeId: string): Promise<(Buffer | undefined)[]> {
    const results = items.map((): Buffer | undefined => undefined);
    const parts = items.map(partsOf);
    for (const branch of new Set(parts.flatMap((part) => part?.branch ?? []))) {
      const opened = await this.branches.open(branch, storeId, items[0].signal);
      if (!opened) continue;
      if (!this.branchByStore.has(storeId)) this.branchByStore.set(storeId, Promise.resolve(branch));
      const own = parts.flatMap((part, index) => (part?.branch === branch ? [{ ...part, index }] : []));
      const clear = await opened.key.unwrap(own, storeId);
      own.forEach(({ index }, position) => (results[index] = clear[position]));
    }
    return results;
  }

  forget(): void {
    this.branchByStore.clear();
  }

  private branchFor(storeId: string, signal: AbortSignal | undefined): Promise<string> {
    const known = this.branchByStore.get(storeId);
    if (known) return known;
    const made = this.branches.create(storeId, signal);
    this.branchByStore.set(storeId, made);
    made.catch(() => this.branchByStore.delete(storeId));
    return made;
  }
}

function partsOf({ bytes, context }: MasterKeyItem): (MasterKeyItem & { branch: string }) | undefined {
  const end = bytes.length < LENGTH_BYTES ? 0 : LENGTH_BYTES + bytes.readUInt16BE();
  if (end <= LENGTH_BYTES || end >= bytes.length) return undefined;
  return { branch: bytes.toString('base64', LENGTH_BYTES, end), bytes: bytes.subarray(end), context };
}
