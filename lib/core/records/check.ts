import { inspectRows, wrongIndexesIn } from './inspect';
import type { RecordCodec } from './record-codec';
import type { RecordStore, Row } from './record-store';
import { batchSizeOf, type PassOptions, scanStore, type TableProgress } from './scan';

/**
 * What can be amiss with a stored value. `legacy` is what the `legacyDecrypter` reads, `outdated` is another
 * format or an older key generation, and `index` is a blind or search index that is missing or wrong.
 */
export type ProblemKind = 'plaintext' | 'unreadable' | 'legacy' | 'outdated' | 'index';

export interface CheckSettings extends PassOptions {
  onProgress?: (progress: TableProgress) => unknown;
  onProblem?: (problem: { column: string; kind: ProblemKind; key: Row }) => unknown;
}

/** What a check found. */
export interface CheckReport {
  /** True if there is no problem but for outdated values, which are encrypted and readable. */
  readonly ok: boolean;
  readonly scanned: number;
  readonly problems: readonly {
    readonly column: string;
    readonly kind: ProblemKind;
    readonly count: number;
  }[];
}

export async function checkStores(
  codec: RecordCodec,
  stores: readonly RecordStore[],
  options: CheckSettings,
): Promise<CheckReport> {
  const limit = batchSizeOf(options);
  const problems = new Map<string, { column: string; kind: ProblemKind; count: number }>();
  let allScanned = 0;
  for (const store of stores) {
    const total = options.onProgress ? await store.count() : 0;
    let scanned = 0;
    for await (const rows of scanStore(store, { limit })) {
      options.signal?.throwIfAborted();
      for (const [at, cells] of (await inspectRows(codec, store.fields, rows)).entries()) {
        for (const cell of cells) {
          const {
            field: { label: column },
            findings,
          } = cell;
          const isIndexWrong = wrongIndexesIn(rows[at], cell).length > 0;
          const kinds = [...findings].map((finding) => (finding === 'old-keys' ? 'outdated' : finding));
          for (const kind of isIndexWrong ? [...kinds, 'index' as const] : kinds) {
            problems.set(column + kind, {
              column,
              kind,
              count: (problems.get(column + kind)?.count ?? 0) + 1,
            });
            const key = Object.fromEntries(store.key.map(({ path, name }) => [path, rows[at][name]]));
            await options.onProblem?.({ column, kind, key });
          }
        }
      }
      scanned += rows.length;
      await options.onProgress?.({ entity: store.name, scanned, total });
    }
    allScanned += scanned;
  }
  const found = [...problems.values()];
  return { ok: found.every(({ kind }) => kind === 'outdated'), scanned: allScanned, problems: found };
}
