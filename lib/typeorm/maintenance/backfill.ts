import type { DataSource } from 'typeorm';
import { oneOf } from '../../core/spi';
import { requireProtection } from '../registry';
import type { Row } from '../seam/internals';
import { Checkpoints } from './checkpoint';
import { Revision } from './revision';
import { rewriteRows } from './rewrite';
import { countRows, scansOf, type TableProgress, type TableRunOptions } from './table-run';
import { primaryKeyOf, type Scan, scanTable } from './table-scan';

/** Options of {@link backfill}. */
export interface BackfillOptions extends TableRunOptions {
  /** `'plaintext'` decrypts the tables, for leaving this library. Default `'encrypted'`. */
  to?: 'encrypted' | 'plaintext';
  /** The last `checkpoint` of a run that was stopped. Without it the run starts over, which is slower but as safe. */
  resumeFrom?: string;
  /** Called after each batch. */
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

/**
 * Brings stored rows up to date while the application runs: it encrypts plaintext and legacy values, moves to the
 * present format and key generation, and repairs blind indexes.
 */
export async function backfill(
  dataSource: DataSource,
  options: BackfillOptions = {},
): Promise<BackfillReport> {
  const protection = requireProtection(dataSource);
  const to = oneOf('to', options.to, ['encrypted', 'plaintext']);
  const scans = scansOf(protection, options);
  const names = scans.map(({ entity }) => entity.metadata.name);
  await protection.encrypter.codec.keys.open();
  const checkpoints = new Checkpoints(protection.encrypter.codec.keys, [to, names]);
  const start = options.resumeFrom === undefined ? undefined : await checkpoints.read(options.resumeFrom);
  const revision = new Revision(protection, to === 'plaintext');
  const totals = { scanned: 0, changed: 0, contested: 0 };

  for (const scan of scans.slice(start ? names.indexOf(start.entity) : 0)) {
    const entity = scan.entity.metadata.name;
    const total = options.onProgress ? await countRows(scan.entity) : 0;
    let scanned = 0;
    for await (const rows of scanTable({
      ...scan,
      after: entity === start?.entity ? start.after : undefined,
    })) {
      options.signal?.throwIfAborted();
      const { changed, contested } = await rewriteBatch(scan, rows, revision);
      scanned += rows.length;
      totals.scanned += rows.length;
      totals.changed += changed;
      totals.contested += contested;
      const checkpoint = await checkpoints.write({
        entity,
        after: primaryKeyOf(scan.entity, rows[rows.length - 1]),
      });
      await options.onProgress?.({ entity, scanned, total, checkpoint });
    }
  }
  return { ...totals, skipped: [...revision.skipped.values()] };
}

/** A row whose index would break a unique constraint is encrypted without one, and holds up no other. */
async function rewriteBatch(
  scan: Scan,
  rows: readonly Row[],
  revision: Revision,
): ReturnType<typeof rewriteRows> {
  const skippedBefore = structuredClone(revision.skipped);
  try {
    return await rewriteRows(scan, rows, (batch) => revision.of(scan, batch));
  } catch (error) {
    if (!/^(23505|ER_DUP_ENTRY|SQLITE_CONSTRAINT(_UNIQUE)?)$/.test((error as { code?: string }).code ?? ''))
      throw error;
  }
  revision.skipped = skippedBefore;
  if (rows.length === 1)
    return rewriteRows(scan, rows, (batch) => revision.withoutUniqueIndexes(scan, batch));
  const first = await rewriteBatch(scan, rows.slice(0, rows.length >> 1), revision);
  const second = await rewriteBatch(scan, rows.slice(rows.length >> 1), revision);
  return { changed: first.changed + second.changed, contested: first.contested + second.contested };
}
