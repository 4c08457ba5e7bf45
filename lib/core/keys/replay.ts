import { ErrorCode, type GdprException, KeyStoreUnavailableException } from '../exceptions';
import type { EngineRuntime } from './engine-runtime';
import { receiptOf } from './erasure/notices';
import { invalidRecord, isIntact, type AnyLedgerRecord } from './ledger/ledger-record';
import { isStandingKind } from './state/standing-rules';
import { concernsOneRow } from './store/damage';

/** What `replayErasures` did. */
export interface ReplayReport {
  /** How many records it read. */
  readonly records: number;
  /** How many of them changed a key. The others were already in effect. */
  readonly applied: number;
}

/** Applies exported ledger records to a restored store. It is the one thing that a stopped instance still does. */
export async function replay(
  keys: EngineRuntime,
  records: AsyncIterable<unknown> | Iterable<unknown>,
): Promise<ReplayReport> {
  await keys.open();
  const report = { records: 0, applied: 0 };
  const erasures: AnyLedgerRecord[] = [];
  const blocked: { position: number; error: GdprException }[] = [];
  const hasStartedOver = await startOverIfDiverged(keys);
  let hasPausedSweeps = false;
  let replayNumber: number | undefined;
  try {
    for await (const record of records) {
      const position = `Record ${++report.records} of the replay`;
      if (!isIntact(record))
        throw invalidRecord(`${position} is altered or is no ledger record. Export it again.`);
      if (record.store !== keys.header.fields.id) {
        throw invalidRecord(
          `${position} comes from another key store. Restore a backup of that store, and replay into it.`,
        );
      }
      if (record.v === 2 && !hasPausedSweeps) await keys.agenda.setReplaying((hasPausedSweeps = true));
      if (record.kind === 'erasure') replayNumber ??= await keys.indexes.replays.begin();
      if (isStandingKind(record.kind)) await keys.standings.prepareFor(record.kind);
      const hasChanged = await keys.lifecycle.replay(record).catch((error: unknown) => {
        // One damaged row must not leave everyone after it readable.
        if (!concernsOneRow(error) || keys.view.divergence) throw error;
        blocked.push({ position: report.records, error });
      });
      if (!hasChanged) continue;
      report.applied++;
      if (record.kind === 'erasure') erasures.push(record);
    }
    if (replayNumber) await keys.indexes.replays.finish(replayNumber);
    // Also after an earlier replay that broke off.
    await keys.agenda.setReplaying(false);
  } finally {
    if (hasStartedOver) {
      // The instance goes on only if the replay has put back every erasure that it knew of.
      keys.view.doubtErasures();
      keys.freshness.resume();
      keys.startBackgroundWork();
    }
    // Also when no key changed: it may be the application's database that was restored.
    const indexesCleared = await keys.indexes.sweepNow(undefined);
    for (const record of erasures) {
      await keys.hooks.notify({ keyIds: [], receipt: { ...receiptOf(keys, record), indexesCleared } });
    }
  }
  if (blocked.length === 0) return report;
  throw new KeyStoreUnavailableException(
    ErrorCode.KeyStoreDamaged,
    `All records were replayed but ${blocked.length}, such as number ${blocked[0].position}, so those erasures are not in effect. ` +
      `Put each damaged row back from a backup, or delete it, and replay again. The cause: ${blocked[0].error.message}`,
  );
}

/** A replay says that the restore was meant. The instance then gives up the keys that it lost, but no erasure. */
async function startOverIfDiverged({ view, header, freshness }: EngineRuntime): Promise<boolean> {
  try {
    await freshness.checkNow();
    return freshness.isSuspended;
  } catch (error) {
    if (!view.divergence) throw error;
    await freshness.startOver(view.divergence, () => header.reopen());
    return true;
  }
}
