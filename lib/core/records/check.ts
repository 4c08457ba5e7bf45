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
    /** Set if an outdated value is under an earlier prefix or another end date than is declared, or lacks a layer. */
    readonly cause?: 'old-keys';
    readonly count: number;
  }[];
  /** Those of the `index` problems that no backfill mends, since another row has the same unique value. Absent if none. */
  readonly duplicates?: readonly { readonly column: string; readonly count: number }[];
}

export async function checkStores(
  codec: RecordCodec,
  stores: readonly RecordStore[],
  options: CheckSettings,
): Promise<CheckReport> {
  const limit = batchSizeOf(options);
  const problems = new Map<string, CheckReport['problems'][number]>();
  const duplicated = new Map<string, { column: string; count: number }>();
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
            const { kind, cause } = problem;
            count(problems, cause === 'old-keys' ? { column, kind, cause } : { column, kind });
            if (cause === 'duplicate') count(duplicated, { column });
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
  return {
    ok,
    scanned: allScanned,
    problems: found,
    ...(duplicated.size > 0 && { duplicates: [...duplicated.values()] }),
  };
}

function count<Entry extends object>(counts: Map<string, Entry & { count: number }>, entry: Entry): void {
  const name = JSON.stringify(entry);
  counts.set(name, { ...entry, count: (counts.get(name)?.count ?? 0) + 1 });
}

function problemsOf(row: Row, cell: Inspected, isDuplicate: boolean): Problem[] {
  const problems = [...cell.findings].map((finding): Problem =>
    finding === 'old-keys' ? { kind: 'outdated', cause: finding } : { kind: finding },
  );
  if (cell.isPresumedErased && !cell.findings.has('outdated')) problems.push({ kind: 'outdated' });
  if (isDuplicate) problems.push({ kind: 'index', cause: 'duplicate' });
  else if (wrongIndexesIn(row, cell).length > 0) problems.push({ kind: 'index' });
  return problems;
}
