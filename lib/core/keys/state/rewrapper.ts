import { chunksOf } from '../../../support/values';
import { invalidOption } from '../../options';
import type { MasterKeySet } from '../master-keys/master-key-set';
import { decodeRecord, encodeRecord, HEADER_ADDRESS, type KeyRecord } from '../store/key-record';
import { type StoreClient, untilSettled } from '../store/store-client';
import type { StoreHeader } from './store-header';

const PAGE_SIZE = 500;
const PARALLEL_WRITES = 4;

/** How far a rewrap has come. */
export interface RewrapProgress {
  readonly scanned: number;
  readonly rewrapped: number;
}

/** Options of `CryptoEngine.rewrap`. */
export interface RewrapOptions {
  /** Stops after the present batch. Running again finishes the work. */
  signal?: AbortSignal;
  onProgress?: (progress: RewrapProgress) => void;
}

/** Moves stored keys under another master key while the application runs. */
export class Rewrapper {
  constructor(
    private readonly client: StoreClient,
    private readonly header: StoreHeader,
    private readonly masterKeys: MasterKeySet,
  ) {}

  async run(
    untilEveryoneKnows: () => Promise<void>,
    { signal, onProgress }: RewrapOptions,
  ): Promise<RewrapProgress> {
    const target = this.masterKeys.preferredId;
    if (target === undefined || !this.client.store.scan) {
      throw invalidOption('rewrap needs a masterKey, and a key store that can be scanned.');
    }
    await this.header.refresh();
    await this.header.update(async ({ secret: { master }, retiring }) => {
      if (master === target) return undefined;
      const stillUsed = [...retiring, master ?? target].filter((id) => id !== target);
      return { secret: await this.header.secretWrappedBy(target), retiring: stillUsed };
    });
    await untilEveryoneKnows();

    const progress = { scanned: 0, rewrapped: 0 };
    for (let after: string | undefined = ''; after !== undefined;) {
      signal?.throwIfAborted();
      const from: string = after;
      const rows = (await this.client.call('scan', (store) => store.scan?.(from, PAGE_SIZE))) ?? [];
      const records = rows.filter(({ address }) => address !== HEADER_ADDRESS).map(decodeRecord);
      progress.rewrapped += await this.rewrap(records, target);
      progress.scanned += records.length;
      onProgress?.({ ...progress });
      after = rows.length === PAGE_SIZE ? rows[PAGE_SIZE - 1].address : undefined;
    }
    await this.header.refresh();
    await this.header.update(({ secret, retiring }) => {
      if (secret.master !== target)
        throw invalidOption('Another rewrap chose another master key. Run one at a time.');
      return Promise.resolve(retiring.length > 0 ? { retiring: [] } : undefined);
    });
    return progress;
  }

  /** Returns how many of the records were not yet wrapped by `target`. */
  async rewrap(records: readonly KeyRecord[], target: string | undefined): Promise<number> {
    const isOutdated = ({ keys }: KeyRecord): boolean => keys.some(({ master }) => master !== target);
    let outdated = target === undefined ? [] : records.filter(isOutdated);
    const count = outdated.length;
    if (count === 0) return 0;
    return untilSettled('rewrap keys', async () => {
      const contested = await this.replaceAll(await this.wrappedBy(target, outdated));
      outdated = [...(await this.client.readRecords(contested)).values()].filter(isOutdated);
      return outdated.length === 0 ? count : undefined;
    });
  }

  private async wrappedBy(target: string | undefined, records: readonly KeyRecord[]): Promise<KeyRecord[]> {
    const { id: storeId } = this.header.fields;
    const stored = records.flatMap(({ address, keys }) =>
      keys.map((generation) => ({ address, generation })),
    );
    const materials = await this.masterKeys.unwrap(stored, storeId);
    const clear = stored.map(({ address, generation: { id } }, index) => ({
      address,
      generation: { id, material: materials[index] },
    }));
    const wrapped = await this.masterKeys.wrapWithProof(clear, target, storeId);
    return records.map((record) => ({
      ...record,
      revision: record.revision + 1,
      keys: wrapped.splice(0, record.keys.length),
    }));
  }

  /** Returns the addresses that another writer changed first. An erased key is thus never written back. */
  private async replaceAll(records: readonly KeyRecord[]): Promise<string[]> {
    const contested: string[] = [];
    for (const group of chunksOf(records, PARALLEL_WRITES)) {
      await Promise.all(
        group.map(async (record) => {
          const isReplaced = await this.client.call('replace', (store) =>
            store.replace(encodeRecord(record)),
          );
          if (!isReplaced) contested.push(record.address);
        }),
      );
    }
    return contested;
  }
}
