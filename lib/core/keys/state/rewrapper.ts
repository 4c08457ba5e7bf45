import { chunksOf } from '../../../support/values';
import { GdprException } from '../../exceptions';
import { invalidOption } from '../../options';
import { isSameWrapping, type Wrapping } from '../master-keys/branch-keys';
import type { MasterKeySet } from '../master-keys/master-key-set';
import { type Damage, decodeSoundRows, sparingSoundRows } from '../store/damage';
import { encodeRecord, isKeyAddress, type KeyRecord } from '../store/key-record';
import { type StoreClient, untilSettled } from '../store/store-client';
import type { Freshness } from './freshness';
import type { HeaderFields } from './header-fields';
import { type RecordState, successor, transition } from './key-rules';
import type { Staleness } from './staleness';
import type { StoreHeader } from './store-header';
import { readUsableRecords } from './unwrapped-keys';

const PAGE_SIZE = 500;
const PARALLEL_WRITES = 4;
const NONE: ReadonlySet<string> = new Set();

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

/**
 * Moves stored keys under another master key while the application runs. The header names the new one first, and
 * the scan starts once every instance knows. A key that was on its way then may land behind the scan, so no key is
 * written with until it has been seen under the header's master key.
 */
export class Rewrapper {
  constructor(
    private readonly client: StoreClient,
    private readonly header: StoreHeader,
    private readonly freshness: Freshness,
    private readonly staleness: Staleness,
    private readonly masterKeys: MasterKeySet,
  ) {}

  async run({ signal, onProgress }: RewrapOptions): Promise<RewrapProgress> {
    if (this.masterKeys.preferredId === undefined || !this.client.store.scan) {
      throw invalidOption('rewrap needs a masterKey, and a key store that can be scanned.');
    }
    await this.freshness.renew();
    const target = await this.announceTarget();
    await this.staleness.untilEveryoneKnows();

    const progress = { scanned: 0, rewrapped: 0 };
    const damage: Damage = new Map();
    for await (const records of this.pages(damage, signal)) {
      const outdated = records.filter((record) => !isUnder(record, target));
      await sparingSoundRows(outdated, damage, (part) => this.rewrap(part, target));
      progress.rewrapped += outdated.filter(({ address }) => !damage.has(address)).length;
      progress.scanned += records.length;
      onProgress?.({ ...progress });
    }
    requireNoDamage(damage);
    await this.finish(target, signal);
    return progress;
  }

  /** Runs a write, and brings the keys that it stored under the header's master key, in case that changed meanwhile. */
  async catchUpAfter(write: () => Promise<readonly KeyRecord[]>): Promise<KeyRecord[]> {
    const usable = this.header.recordFilter();
    const damage: Damage = new Map();
    const records = usable(await write(), damage);
    await this.prepare(records, true, damage);
    for (const problem of damage.values()) throw problem;
    return records;
  }

  /**
   * For records that were just read or stored. For writing, it brings them under the header's master key. For
   * reading, it does so only if their own has been retired, and returns the addresses of those that it left.
   */
  async prepare(
    records: readonly KeyRecord[],
    isForWriting: boolean,
    damage: Damage,
  ): Promise<ReadonlySet<string>> {
    const isWrapped = ({ keys }: KeyRecord): boolean => keys.some(({ master }) => master !== undefined);
    // A key with no master key cannot be lost with one. A new one must still be wrapped, if the store now has one.
    const live = records.filter((record) => (isForWriting ? record.keys.length > 0 : isWrapped(record)));
    if (live.length === 0) return NONE;
    await this.freshness.catchUp();
    let outdated = live.filter((record) => !isUnder(record, this.header.fields.secret));
    const left = new Set<string>();
    // The records may be newer than the view, and the master key may change again while they are rewrapped.
    for (let previous: Wrapping = {}; outdated.length > 0;) {
      const { secret: target, retiring } = await this.header.refresh();
      if (isSameWrapping(target, previous)) break;
      previous = target;
      const isRetired = ({ keys }: KeyRecord): boolean =>
        keys.some(
          (key) => key.master !== undefined && !isSameWrapping(key, target) && !retiring.includes(key.master),
        );
      outdated = outdated.filter((record) => {
        if (isForWriting || isRetired(record)) return !damage.has(record.address);
        if (!isUnder(record, target)) left.add(record.address);
        return false;
      });
      await sparingSoundRows(outdated, damage, (part) => this.rewrap(part, target));
    }
    return left;
  }

  /** Makes the header name the first master key. If that has branch keys, each rewrap that is not resumed takes a new one. */
  private async announceTarget(): Promise<Wrapping> {
    const { masterKeys } = this;
    let target: Wrapping = {};
    let fresh: Wrapping | undefined;
    await this.header.update(async ({ id, secret, retiring, isFullyWrapped }) => {
      const isSameMaster = secret.master === masterKeys.preferredId;
      const isUnfinished = retiring.length > 0 || !isFullyWrapped;
      target = secret;
      if (isSameMaster && (isUnfinished || !masterKeys.prefersBranches)) return undefined;
      target = fresh ??= await masterKeys.newWrapping(id);
      const stillUsed = retiring.filter((master) => master !== target.master).concat(secret.master ?? []);
      return { secret: await this.header.secretWrappedBy(target), retiring: [...new Set(stillUsed)] };
    });
    return target;
  }

  private async *pages(damage: Damage, signal: AbortSignal | undefined): AsyncGenerator<KeyRecord[]> {
    for (let after: string | undefined = ''; after !== undefined;) {
      signal?.throwIfAborted();
      const from: string = after;
      const usable = this.header.recordFilter();
      const rows = (await this.client.call('scan', (store) => store.scan?.(from, PAGE_SIZE))) ?? [];
      const keyRows = rows.filter(({ address }) => isKeyAddress(address));
      yield usable(decodeSoundRows(keyRows, damage).values(), damage);
      after = rows.length === PAGE_SIZE ? rows[PAGE_SIZE - 1].address : undefined;
    }
  }

  /**
   * The old master key may be destroyed once this returns, so every row is looked at again. The header is written
   * first, so that a restore which undoes part of the work after that takes the header back too.
   */
  private async finish(target: Wrapping, signal: AbortSignal | undefined): Promise<void> {
    const updateHeader = (changes: Partial<HeaderFields>): Promise<void> =>
      this.header.update(({ secret }) => {
        if (isSameWrapping(secret, target)) return changes;
        throw invalidOption('Another rewrap chose another master key. Run one at a time.');
      });
    const damage: Damage = new Map();
    await untilSettled('rewrap keys', async () => {
      await updateHeader({});
      let isDone = true;
      for await (const records of this.pages(damage, signal)) {
        isDone &&= records.every((record) => isUnder(record, target));
        await this.rewrap(records, target);
      }
      requireNoDamage(damage);
      return isDone || undefined;
    });
    await updateHeader({ retiring: [], isFullyWrapped: true });
  }

  private async rewrap(records: readonly KeyRecord[], target: Wrapping): Promise<void> {
    let outdated = records.filter((record) => !isUnder(record, target));
    if (outdated.length === 0) return;
    await untilSettled('rewrap keys', async () => {
      const contested = await this.replaceAll(await this.wrappedBy(target, outdated));
      if (contested.length === 0) return true;
      const present = await readUsableRecords(this.client, this.header.recordFilter(), contested);
      // A later rewrap may be what changed them, and its work must not be undone.
      const isOvertaken = !isSameWrapping((await this.header.refresh()).secret, target);
      outdated = present.filter((record) => !isUnder(record, target));
      return isOvertaken || outdated.length === 0 || undefined;
    });
  }

  private async wrappedBy(target: Wrapping, records: readonly KeyRecord[]): Promise<KeyRecord[]> {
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
    return records.map((record) => {
      const state = transition(record, { kind: 'rewrap', keys: wrapped.splice(0, record.keys.length) });
      return successor(record.address, record, state as RecordState);
    });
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

/** Keys are never unwrapped, so with no master key every record is as it should be. */
function isUnder({ keys }: KeyRecord, target: Wrapping): boolean {
  return target.master === undefined || keys.every((key) => isSameWrapping(key, target));
}

function requireNoDamage(damage: Damage): void {
  for (const [address, { code, message }] of damage) {
    throw new GdprException(
      code,
      `All keys were rewrapped but ${damage.size}, such as the row ${address}, so keep the old master key. ` +
        `Repair those rows and run the rewrap again. (${message})`,
    );
  }
}
