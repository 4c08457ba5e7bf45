import { oneOf } from '../options';
import { Checkpoints } from './checkpoint';
import type { RecordCodec } from './record-codec';
import type { RecordStore, Row } from './record-store';
import { Revision } from './revision';
import { rewriteRows } from './rewrite';
import { batchSizeOf, keyOf, type PassOptions, scanStore, type TableProgress } from './scan';

export interface BackfillSettings extends PassOptions {
  to?: 'encrypted' | 'plaintext';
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
  const to = oneOf('to', options.to, ['encrypted', 'plaintext']);
  const limit = batchSizeOf(options);
  const names = stores.map(({ name }) => name);
  const { keys } = codec.fieldCodec;
  await keys.open();
  const checkpoints = new Checkpoints(keys, [to, names]);
  const start = options.resumeFrom === undefined ? undefined : await checkpoints.read(options.resumeFrom);
  const revision = new Revision(codec, to === 'plaintext');
  const totals = { scanned: 0, changed: 0, contested: 0 };

  for (const store of stores.slice(start ? names.indexOf(start.entity) : 0)) {
    const entity = store.name;
    const total = options.onProgress ? await store.count() : 0;
    let scanned = 0;
    for await (const rows of scanStore(store, {
      limit,
      after: entity === start?.entity ? start.after : undefined,
    })) {
      options.signal?.throwIfAborted();
      const { changed, contested } = await rewriteBatch(store, rows, revision);
      scanned += rows.length;
      totals.scanned += rows.length;
      totals.changed += changed;
      totals.contested += contested;
      const checkpoint = await checkpoints.write({ entity, after: keyOf(store, rows[rows.length - 1]) });
      await options.onProgress?.({ entity, scanned, total, checkpoint });
    }
  }
  return { ...totals, skipped: [...revision.skipped.values()] };
}

/** A row whose index would break a unique constraint is encrypted without one, and holds up no other. */
async function rewriteBatch(
  store: RecordStore,
  rows: readonly Row[],
  revision: Revision,
): ReturnType<typeof rewriteRows> {
  const { fields } = store;
  const skippedBefore = structuredClone(revision.skipped);
  try {
    return await rewriteRows(store, fields, rows, (batch) => revision.of(fields, batch));
  } catch (error) {
    if (!store.isDuplicate(error)) throw error;
  }
  revision.skipped = skippedBefore;
  if (rows.length === 1)
    return rewriteRows(store, fields, rows, (batch) => revision.withoutUniqueIndexes(fields, batch));
  const first = await rewriteBatch(store, rows.slice(0, rows.length >> 1), revision);
  const second = await rewriteBatch(store, rows.slice(rows.length >> 1), revision);
  return { changed: first.changed + second.changed, contested: first.contested + second.contested };
}
