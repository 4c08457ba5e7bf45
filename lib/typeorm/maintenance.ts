import type { DataSource, EntityTarget, ObjectLiteral } from 'typeorm';
import {
  type BackfillReport,
  type CheckReport,
  invalidOption,
  type ProblemKind,
  RecordSet,
  type TableProgress,
} from '../core/spi';
import { requireProtection } from './registry';

/** Options of both `backfill` and `checkDataSource`. */
export interface TableRunOptions {
  /** Default: every entity with personal data. */
  entities?: readonly EntityTarget<ObjectLiteral>[];
  /** Narrows to these properties, each written as `Entity.property`. */
  columns?: readonly string[];
  /** Looks after the blind indexes and search tokens alone, and leaves clear values clear. */
  indexesOnly?: boolean;
  /** Rows at a time. Default 500. */
  batchSize?: number;
  /** Stops after the present batch, and rejects with the signal's reason. */
  signal?: AbortSignal;
}

/** Options of {@link backfill}. */
export interface BackfillOptions extends TableRunOptions {
  /** `'plaintext'` decrypts the tables, for leaving this library. Default `'encrypted'`. */
  to?: 'encrypted' | 'plaintext';
  /** Reports what would be changed and skipped. It writes no row and makes no key. */
  dryRun?: boolean;
  /** The most rows to work on in a second. Default: no limit. */
  rowsPerSecond?: number;
  /** The last `checkpoint` of a run that was stopped. Without it the run starts over, which is slower but as safe. */
  resumeFrom?: string;
  /** Called after each batch. */
  onProgress?: (progress: TableProgress & { readonly checkpoint: string }) => unknown;
}

/** Options of {@link checkDataSource}. */
export interface CheckOptions extends TableRunOptions {
  onProgress?: (progress: TableProgress) => unknown;
  /** Called for each problem with the row's primary key, which may be a subject's id. */
  onProblem?: (problem: {
    readonly column: string;
    readonly kind: ProblemKind;
    readonly cause?: 'duplicate' | 'old-keys';
    readonly key: Record<string, unknown>;
  }) => unknown;
}

/**
 * Brings stored rows up to date while the application runs: it encrypts plaintext and legacy values, moves to the
 * present format and key generation, and repairs blind indexes and search tokens.
 */
export async function backfill(
  dataSource: DataSource,
  options: BackfillOptions = {},
): Promise<BackfillReport> {
  return chosenTables(dataSource, options).backfill(options);
}

/** Reads every protected column, and counts what is not encrypted, not readable or not indexed. It writes nothing. */
export async function checkDataSource(
  dataSource: DataSource,
  options: CheckOptions = {},
): Promise<CheckReport> {
  return chosenTables(dataSource, options).check(options);
}

function chosenTables(dataSource: DataSource, { entities }: TableRunOptions): RecordSet {
  const { codec, model } = requireProtection(dataSource);
  const { tables } = model;
  const chosen = entities?.map((target) => {
    const path = dataSource.hasMetadata(target) ? dataSource.getMetadata(target).tablePath : undefined;
    const table = tables.find(({ metadata }) => metadata.tablePath === path);
    if (table) return table;
    throw invalidOption(
      `The option entities names one with no personal data. Choose from ${tables.map(({ name }) => name).join(', ')}.`,
    );
  });
  return new RecordSet(codec, () => [...new Set(chosen ?? tables)]);
}
