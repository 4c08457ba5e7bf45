import type { DataSource } from 'typeorm';
import {
  type IndexRotationReport,
  invalidOption,
  rejectUnknownOptions,
  rotateIndexes,
  type TableProgress,
} from '../core/spi';
import { toArray } from '../support/values';
import { requireProtection } from './registry';

/** Options of {@link rotateIndexSecret}. */
export interface IndexRotationOptions {
  /** Destroys the old secret at the end, if no known table still needs it. */
  finish?: boolean;
  /** Lets `finish` go ahead although tables of other applications have not been moved. Their look-ups then miss. */
  force?: boolean;
  /** How long a statement may take from the application to the database. It is waited twice. Default 10,000. */
  settleMs?: number;
  /** Rows at a time. Default 500. */
  batchSize?: number;
  /** Stops after the present batch. The application works on, and running again finishes the work. */
  signal?: AbortSignal;
  onProgress?: (progress: TableProgress) => unknown;
}

/**
 * Gives blind indexes and search tokens a new secret while the application runs. It starts a rotation, or goes on
 * with the one under way, and moves the tokens of these data sources.
 */
export async function rotateIndexSecret(
  dataSources: DataSource | readonly DataSource[],
  options: IndexRotationOptions = {},
): Promise<IndexRotationReport> {
  rejectUnknownOptions('rotateIndexSecret', options, [
    'finish',
    'force',
    'settleMs',
    'batchSize',
    'signal',
    'onProgress',
  ]);
  const protections = toArray(dataSources).map((dataSource) => requireProtection(dataSource));
  if (!protections.some(({ model }) => model.hasIndexes))
    throw invalidOption('rotateIndexSecret needs an open data source with a @BlindIndex or a search index.');
  if (new Set(protections.map(({ encrypter }) => encrypter.engine)).size > 1)
    throw invalidOption(
      'rotateIndexSecret needs data sources that have one engine. Call it once for each engine.',
    );
  return rotateIndexes(
    protections.map(({ codec, model }) => ({ codec, stores: model.tables })),
    options,
  );
}
