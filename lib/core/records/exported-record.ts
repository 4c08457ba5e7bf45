import type { EngineRuntime } from '../keys/engine-runtime';
import type { Requester } from './row-owners';

/** One row's or one object's share of a subject's personal data. It is JSON-safe. */
export interface ExportedRecord {
  /** The table's name, or that of the source which it came from. */
  readonly source: string;
  /** The class of the row or the object. */
  readonly type: string;
  /** The row's primary key, without any part that identifies someone else. */
  readonly key?: Readonly<Record<string, unknown>>;
  readonly data: Readonly<Record<string, unknown>>;
}

export interface ExportRequest extends Requester {
  readonly wholeRows: boolean;
}

export type ExportSource = (request: ExportRequest) => AsyncIterable<ExportedRecord>;

const sourcesByEngine = new WeakMap<EngineRuntime, Set<ExportSource>>();

/** The open stores whose records are under this engine's keys, whichever encrypter protects them. */
export function exportSourcesOf(keys: EngineRuntime): Set<ExportSource> {
  const sources = sourcesByEngine.get(keys) ?? new Set();
  sourcesByEngine.set(keys, sources);
  return sources;
}
