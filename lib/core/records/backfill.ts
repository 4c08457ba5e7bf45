import { performance } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { invalidOption, oneOf, wholeNumber } from '../options';
import { type BatchWriter, DryWriter, StoreWriter } from './batch-writer';
import { Checkpoints } from './checkpoint';
import type { RecordCodec } from './record-codec';
import type { RecordField, RecordStore } from './record-store';
import type { Goal, Skip } from './revision';
import { batchSizeOf, chosenFieldsOf, keyOf, type PassOptions, scanStore, type TableProgress } from './scan';

export interface BackfillSettings extends PassOptions {
  to?: 'encrypted' | 'plaintext';
  columns?: readonly string[];
  indexesOnly?: boolean;
  dryRun?: boolean;
  rowsPerSecond?: number;
  resumeFrom?: string;
  onProgress?: (progress: TableProgress & { readonly checkpoint: string }) => unknown;
}

/** What a backfill did. */
export interface BackfillReport {
  readonly scanned: number;
  readonly changed: number;
  /** Rows that were written to so often that they were left for another run. */
  readonly contested: number;
  /** Values that were left as they are, counted by column and cause. */
  readonly skipped: readonly { readonly column: string; readonly reason: string; readonly count: number }[];
}

export async function backfillStores(
  codec: RecordCodec,
  stores: readonly RecordStore[],
  options: BackfillSettings,
): Promise<BackfillReport> {
  const { columns, signal } = options;
  const goal = goalOf(options);
  const isDry = oneOf('dryRun', options.dryRun, [false, true]);
  const rowsPerSecond = wholeNumber('rowsPerSecond', options.rowsPerSecond, Infinity);
  const limit = Math.min(batchSizeOf(options), rowsPerSecond);
  const fieldsByStore = chosenFieldsOf(stores, options);
  const names = stores.map(({ name }) => name);
  const { keys } = codec.fieldCodec;
  await keys.open();
  const checkpoints = new Checkpoints(keys, [isDry ? `dry ${goal}` : goal, names, ...(columns ?? [])]);
  const start = options.resumeFrom === undefined ? undefined : await checkpoints.read(options.resumeFrom);
  const totals = { scanned: 0, changed: 0, contested: 0 };
  const skipped = new Map<string, Skip & { count: number }>();
  let nextBatchAt = 0;

  for (const store of stores.slice(start ? names.indexOf(start.entity) : 0)) {
    const fields = fieldsByStore.get(store);
    if (!fields) continue;
    const entity = store.name;
    const total = options.onProgress ? await store.count() : 0;
    const writer: BatchWriter = new (isDry ? DryWriter : StoreWriter)(codec, store, fields, goal);
    const after = entity === start?.entity ? start.after : undefined;
    let scanned = 0;
    for await (const rows of scanStore(store, { fields, limit, after })) {
      await waitUntil(nextBatchAt, signal);
      if (!isDry) await requireNoRotation(codec, fields);
      // Counted from each batch's own start, so that a slow stretch is not followed by a burst.
      nextBatchAt = performance.now() + (1000 * rows.length) / rowsPerSecond;
      const { changed, contested, skips } = await writer.write(rows);
      scanned += rows.length;
      totals.scanned += rows.length;
      totals.changed += changed;
      totals.contested += contested;
      for (const skip of skips) {
        const cause = skip.column + skip.reason;
        skipped.set(cause, { ...skip, count: (skipped.get(cause)?.count ?? 0) + 1 });
      }
      const checkpoint = await checkpoints.write({ entity, after: keyOf(store, rows[rows.length - 1]) });
      await options.onProgress?.({ entity, scanned, total, checkpoint });
    }
  }
  return { ...totals, skipped: [...skipped.values()] };
}

function goalOf({ to, indexesOnly }: BackfillSettings): Goal {
  const goal = oneOf('to', to, ['encrypted', 'plaintext']);
  if (!oneOf('indexesOnly', indexesOnly, [false, true])) return goal;
  if (goal === 'encrypted') return 'indexes';
  throw invalidOption(
    "The option indexesOnly changes no value, so it cannot be combined with to: 'plaintext'.",
  );
}

/** A backfill gives rows their new tokens one by one, and a unique constraint would then miss equal values. */
async function requireNoRotation({ tokens }: RecordCodec, fields: readonly RecordField[]): Promise<void> {
  if (!fields.some(({ indexes }) => indexes.some(({ isUnique }) => isUnique))) return;
  await tokens.load();
  if (tokens.isRotating)
    throw invalidOption(
      'The index secret is being rotated. Run "nestjs-gdpr rotate-index-secret --finish", and then the backfill.',
    );
}

async function waitUntil(time: number, signal: AbortSignal | undefined): Promise<void> {
  const ms = time - performance.now();
  // The timer's own error would hide the signal's reason.
  if (ms > 0) await sleep(Math.ceil(ms), undefined, { signal }).catch(() => undefined);
  signal?.throwIfAborted();
}
