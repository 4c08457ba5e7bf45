import { performance } from 'node:perf_hooks';
import { erasureChannel } from '../diagnostics';
import type { EngineRuntime } from './engine-runtime';
import { invalidRecord, isIntact, type LedgerRecord } from './ledger/ledger-record';
import { invalidOption } from '../options';
import type { ErasureReceipt } from './erasure/receipt';

const LONGEST_REASON = 1000;
/** Shorter ids turn up in any text by chance. */
const SHORTEST_ID_TO_HIDE = 5;

export interface ErasureRequest {
  readonly keyIds: readonly string[];
  readonly prefixes?: readonly string[];
  readonly subjectId?: string;
  readonly reason?: string;
}

/** What `replayErasures` did. */
export interface ReplayReport {
  /** How many records it read. */
  readonly records: number;
  /** How many of them changed a key. The others were already in effect. */
  readonly applied: number;
}

/** One erasure from start to end: destroy, record, clear the indexes, tell the listeners. */
export async function erase(
  keys: EngineRuntime,
  { keyIds, prefixes, subjectId, reason }: ErasureRequest,
): Promise<ErasureReceipt> {
  const started = performance.now();
  const storedReason = withoutIds(reason, subjectId === undefined ? keyIds : [subjectId]);
  await keys.open();
  const record = await keys.lifecycle.erase(
    keyIds.map((keyId) => keys.header.addressOf(keyId)),
    storedReason,
  );
  const pending = receiptOf(keys, record, prefixes);
  const destroyedKeys = record.keys.filter(({ outcome }) => outcome === 'destroyed').length;
  erasureChannel.publish({ destroyedKeys, durationMs: performance.now() - started });
  const receipt = {
    ...pending,
    indexesCleared: await keys.hooks.sweep(keyIds, keys.header.fields.maxStalenessMs),
  };
  await keys.hooks.notify({ subjectId, keyIds, receipt });
  return receipt;
}

export async function replay(
  keys: EngineRuntime,
  records: AsyncIterable<unknown> | Iterable<unknown>,
): Promise<ReplayReport> {
  await keys.open();
  const report = { records: 0, applied: 0 };
  const erasures: LedgerRecord[] = [];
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
    // Also when no key changed: it may be the application's database that was restored.
    await keys.hooks.sweepNow(undefined);
    for (const record of erasures) await keys.hooks.notify({ keyIds: [], receipt: receiptOf(keys, record) });
  }
  return report;
}

function receiptOf(keys: EngineRuntime, record: LedgerRecord, prefixes?: readonly string[]): ErasureReceipt {
  const { isAxonLayout, header } = keys;
  return {
    keys: record.keys.map(({ digest, outcome = 'already-erased' }, index) => ({
      ...(prefixes && { prefix: prefixes[index] }),
      ...(!isAxonLayout && { digest }),
      outcome,
    })),
    erasedAt: record.at,
    effectiveBy: new Date(Date.now() + header.fields.maxStalenessMs).toISOString(),
    ...(record.reason !== undefined && { reason: record.reason }),
    sequence: isAxonLayout ? 0 : record.sequence,
    hash: isAxonLayout ? '' : record.hash,
    indexesCleared: true,
  };
}

/** The reason is kept for ever, so it must not name the person. */
function withoutIds(reason: string | undefined, ids: readonly string[]): string | undefined {
  if (reason === undefined) return undefined;
  if (typeof reason !== 'string' || reason.length > LONGEST_REASON) {
    throw invalidOption(`The reason must be a string of at most ${LONGEST_REASON} characters.`);
  }
  return ids
    .filter((id) => id.length >= SHORTEST_ID_TO_HIDE)
    .reduce(
      (text, id) => text.replace(new RegExp(id.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&'), 'gi'), '[subject]'),
      reason,
    );
}
