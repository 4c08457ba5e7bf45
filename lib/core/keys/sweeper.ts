import { performance } from 'node:perf_hooks';
import { erasureChannel } from '../diagnostics';
import type { EngineRuntime } from './engine-runtime';
import { noticeOf } from './erasure/notices';
import type { ErasureReceipt } from './erasure/receipt';
import type { DuePage } from './state/agenda';
import type { AgendaEntry } from './state/agenda-rows';
import type { StoredChange } from './state/change-queue';
import { concernsOneRow, type Damage, readSoundRecords } from './store/damage';

/** One run through all that is due. What fails for one subject is thrown at the end, and holds up no other. */
export class Sweep {
  private readonly receipts: ErasureReceipt[] = [];
  private readonly failures: unknown[] = [];

  constructor(
    private readonly keys: EngineRuntime,
    /** Ends the sweep after the present page. The next one goes on from there. */
    private readonly signal?: AbortSignal,
  ) {}

  async run(): Promise<ErasureReceipt[]> {
    const { freshness, indexes, listeners, erasedKeyIds } = this.keys;
    freshness.requireNoSuspension();
    await freshness.checkNow();
    await listeners.register();
    // What this sweep erases is followed up as it goes. A table that is locked must not hold that up.
    const earlierWork = this.attempt(() => indexes.catchUp());
    await this.sweepDue().finally(() => earlierWork);
    await this.attempt(() => listeners.catchUp());
    await this.attempt(() => erasedKeyIds.forgetOld());
    if (this.failures.length > 0) throw this.failures[0];
    return this.receipts;
  }

  private async sweepDue(): Promise<void> {
    const { agenda, client } = this.keys;
    const index = await agenda.file();
    if (!index) return;
    const now = await client.now();
    for await (const page of agenda.duePages(index, now)) {
      if (this.signal?.aborted) return;
      if (page.entries.length > 0) await this.sweepPage(page, now);
    }
    await agenda.tidy(now);
  }

  private async sweepPage(page: DuePage, now: number): Promise<void> {
    const { client, dueWork, agenda } = this.keys;
    const started = performance.now();
    const addresses = new Set(page.entries.flatMap((entry) => entry.addresses));
    const damage: Damage = new Map();
    const records = await readSoundRecords(client, [...addresses], damage);
    const waiting: AgendaEntry[] = [];
    const changes: StoredChange[] = [];
    const carryOut = async (entry: AgendaEntry): Promise<void> => {
      try {
        const [problem] = entry.addresses.flatMap((address) => damage.get(address) ?? []);
        if (problem) throw problem;
        const verdict = dueWork.verdictOn(entry, records, now);
        if (verdict === 'done') return;
        const outcome = verdict === 'held' ? verdict : await dueWork.carryOut(entry, now);
        if (outcome === 'held') waiting.push(entry);
        else if (outcome) changes.push(outcome);
      } catch (error) {
        if (!concernsOneRow(error) || this.keys.view.divergence) throw error;
        this.failures.push(error);
        waiting.push(entry);
      }
    };
    // They wait together, and so are committed in groups.
    const results = await Promise.allSettled(page.entries.map(carryOut));
    await this.followUp(changes, performance.now() - started);
    for (const result of results) if (result.status === 'rejected') throw result.reason;
    await agenda.settle(page, waiting);
  }

  private async followUp(changes: readonly StoredChange[], durationMs: number): Promise<void> {
    if (changes.length === 0) return;
    const { indexes, hooks } = this.keys;
    const notices = changes.map(({ entry, records }) =>
      noticeOf(this.keys, entry, new Map(records.map((record) => [record.address, record]))),
    );
    const areAllNamed = notices.every(({ keyIds, receipt }) => keyIds.length === receipt.keys.length);
    const keyIds = [...new Set(notices.flatMap((notice) => notice.keyIds))];
    const last = Math.max(...changes.map(({ entry }) => entry.sequence));
    // Where a key id was lost with a restore, the follow-up searches the whole tables instead.
    const isCleared = keyIds.length > 0 && (await this.attempt(() => indexes.afterErasure(keyIds, last)));
    for (const notice of notices) {
      const receipt = { ...notice.receipt, indexesCleared: areAllNamed && isCleared === true };
      this.receipts.push(receipt);
      // The end of a retention period erases nobody.
      if (receipt.expired) continue;
      const destroyedKeys = receipt.keys.filter(({ outcome }) => outcome === 'destroyed').length;
      erasureChannel.publish({ destroyedKeys, durationMs });
      await this.attempt(() => hooks.notify({ ...notice, receipt }));
    }
  }

  private attempt<T>(work: () => Promise<T>): Promise<T | undefined> {
    return work().catch((error: unknown) => void this.failures.push(error));
  }
}
