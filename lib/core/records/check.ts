import { Duplicates } from './duplicates';
import { type Inspected, inspectRows, wrongIndexesIn } from './inspect';
import type { RecordCodec } from './record-codec';
import type { RecordStore, Row } from './record-store';
import { batchSizeOf, chosenFieldsOf, type PassOptions, scanStore, type TableProgress } from './scan';

/**
 * What can be amiss with a stored value. `legacy` is what the `legacyDecrypter` reads, `outdated` is another
 * format or an older key generation, and `index` is a blind or search index that is missing or wrong.
 */
export type ProblemKind = 'plaintext' | 'unreadable' | 'legacy' | 'outdated' | 'index';

interface Problem {
  readonly kind: ProblemKind;
  readonly cause?: 'duplicate' | 'old-keys';
}

export interface CheckSettings extends PassOptions {
  columns?: readonly string[];
  indexesOnly?: boolean;
  onProgress?: (progress: TableProgress) => unknown;
  onProblem?: (problem: Problem & { column: string; key: Row }) => unknown;
}

/** What a check found. */
export interface CheckReport {
  /** True if there is no problem but for outdated values with no `cause`, which are encrypted and readable. */
  readonly ok: boolean;
  readonly scanned: number;
  readonly problems: readonly {
    readonly column: string;
    readonly kind: ProblemKind;
    /**
     * `duplicate`: another row has this unique value, so no backfill can index it. `old-keys`: an outdated value is
     * under an earlier prefix or another end date than its retention calls for, or lacks a layer.
     */
    readonly cause?: 'duplicate' | 'old-keys';
    readonly count: number;
  }[];
}

export async function checkStores(
  codec: RecordCodec,
  stores: readonly RecordStore[],
  options: CheckSettings,
): Promise<CheckReport> {
  const limit = batchSizeOf(options);
  const problems = new Map<string, CheckReport['problems'][number]>();
  let allScanned = 0;
  for (const [store, fields] of chosenFieldsOf(stores, options)) {
    const total = options.onProgress ? await store.count() : 0;
    const duplicates = new Duplicates(codec, store);
    let scanned = 0;
    for await (const rows of scanStore(store, { fields, limit })) {
      options.signal?.throwIfAborted();
      const inspected = await inspectRows(codec, fields, rows);
      const doubled = await duplicates.among(rows, inspected);
      for (const [at, cells] of inspected.entries()) {
        for (const cell of cells) {
          const column = cell.field.label;
          for (const problem of problemsOf(rows[at], cell, doubled.has(cell))) {
            if (options.indexesOnly && problem.kind !== 'index' && problem.kind !== 'unreadable') continue;
            const name = [column, problem.kind, problem.cause].join();
            problems.set(name, { column, ...problem, count: (problems.get(name)?.count ?? 0) + 1 });
            const key = Object.fromEntries(store.key.map(({ path, name }) => [path, rows[at][name]]));
            await options.onProblem?.({ column, ...problem, key });
          }
        }
      }
      scanned += rows.length;
      await options.onProgress?.({ entity: store.name, scanned, total });
    }
    allScanned += scanned;
  }
  const found = [...problems.values()];
  const ok = found.every(({ kind, cause }) => kind === 'outdated' && !cause);
  return { ok, scanned: allScanned, problems: found };
}

function problemsOf(row: Row, cell: Inspected, isDuplicate: boolean): Problem[] {
  const problems = [...cell.findings].map((finding): Problem =>
    finding === 'old-keys' ? { kind: 'outdated', cause: finding } : { kind: finding },
  );
  if (isDuplicate) problems.push({ kind: 'index', cause: 'duplicate' });
  else if (wrongIndexesIn(row, cell).length > 0) problems.push({ kind: 'index' });
  return problems;
}
