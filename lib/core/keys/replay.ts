import type { EngineRuntime } from './engine-runtime';
import { receiptOf } from './eraser';
import { invalidRecord, isIntact, type LedgerRecord } from './ledger/ledger-record';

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
  const erasures: LedgerRecord[] = [];
  const hasStartedOver = await startOverIfDiverged(keys);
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
      if (!(await keys.lifecycle.replay(record))) continue;
      report.applied++;
      if (record.kind === 'erasure') erasures.push(record);
    }
  } finally {
    if (hasStartedOver) {
      // The instance goes on only if the replay has put back every erasure that it knew of.
      keys.view.doubtErasures();
      keys.freshness.resume();
      keys.indexes.start();
    }
    // Also when no key changed: it may be the application's database that was restored.
    const indexesCleared = await keys.indexes.sweepNow(undefined);
    for (const record of erasures) {
      await keys.hooks.notify({ keyIds: [], receipt: { ...receiptOf(keys, record), indexesCleared } });
    }
  }
  return report;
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
