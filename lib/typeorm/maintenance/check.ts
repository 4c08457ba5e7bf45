import type { DataSource } from 'typeorm';
import type { Finding } from '../../core/codec/inspection';
import { requireProtection } from '../registry';
import { inspectRows } from './inspect';
import { countRows, scansOf, type TableProgress, type TableRunOptions } from './table-run';
import { scanTable } from './table-scan';

/**
 * What can be amiss with a stored value. `legacy` is what the `legacyDecrypter` reads, `outdated` is another
 * format or an older key generation, and `index` is a blind index that is missing or wrong.
 */
export type ProblemKind = 'plaintext' | 'unreadable' | 'legacy' | 'outdated' | 'index';

/** Options of {@link checkDataSource}. */
export interface CheckOptions extends TableRunOptions {
  onProgress?: (progress: TableProgress) => unknown;
  /** Called for each problem with the row's primary key, which may be a subject's id. */
  onProblem?: (problem: {
    readonly column: string;
    readonly kind: ProblemKind;
    readonly key: Record<string, unknown>;
  }) => unknown;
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

/** Reads every protected column, and counts what is not encrypted, not readable or not indexed. It writes nothing. */
export async function checkDataSource(
  dataSource: DataSource,
  options: CheckOptions = {},
): Promise<CheckReport> {
  const protection = requireProtection(dataSource);
  const problems = new Map<string, { column: string; kind: ProblemKind; count: number }>();
  let allScanned = 0;
  for (const scan of scansOf(protection, options)) {
    const { name, primaryColumns } = scan.entity.metadata;
    const total = options.onProgress ? await countRows(scan.entity) : 0;
    let scanned = 0;
    for await (const rows of scanTable(scan)) {
      options.signal?.throwIfAborted();
      for (const [at, cells] of (await inspectRows(protection, scan.targets, rows)).entries()) {
        for (const { target, findings, index } of cells) {
          const isIndexWrong =
            target.index && index !== undefined && index !== rows[at][target.index.column.databaseName];
          const kinds: (Finding | 'index')[] = isIndexWrong ? [...findings, 'index'] : [...findings];
          for (const kind of kinds) {
            const column = target.label;
            const entry = problems.get(column + kind) ?? { column, kind, count: 0 };
            problems.set(column + kind, { ...entry, count: entry.count + 1 });
            const key = Object.fromEntries(
              primaryColumns.map(({ propertyPath, databaseName }) => [propertyPath, rows[at][databaseName]]),
            );
            await options.onProblem?.({ column, kind, key });
          }
        }
      }
      scanned += rows.length;
      await options.onProgress?.({ entity: name, scanned, total });
    }
    allScanned += scanned;
  }
  const found = [...problems.values()];
  return { ok: found.every(({ kind }) => kind === 'outdated'), scanned: allScanned, problems: found };
}
