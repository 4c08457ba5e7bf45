import { wholeNumber } from '../options';
import type { Page, RecordField, RecordStore, Row } from './record-store';

const DEFAULT_BATCH_SIZE = 500;
const LARGEST_BATCH_SIZE = 5000;

/** How far a pass over the tables has come. */
export interface TableProgress {
  readonly entity: string;
  /** Rows of this entity that this run has read. */
  readonly scanned: number;
  /** How many rows the entity had when the run reached it. */
  readonly total: number;
}

/** Options of a pass over whole stores. */
export interface PassOptions {
  batchSize?: number;
  signal?: AbortSignal;
}

export interface Scan extends Partial<Page> {
  /** Narrows the scan to the records that may be under these keys. It can give too many, so check each one's key. */
  readonly keyIds?: Iterable<string>;
}

export function batchSizeOf({ batchSize }: PassOptions): number {
  return Math.min(wholeNumber('batchSize', batchSize, DEFAULT_BATCH_SIZE), LARGEST_BATCH_SIZE);
}

export function keyOf({ key }: RecordStore, row: Row): unknown[] {
  return key.map(({ name }) => row[name]);
}

/** A store's records in batches. It holds no connection in between. */
export async function* scanStore(store: RecordStore, { keyIds, ...given }: Scan): AsyncGenerator<Row[]> {
  let page: Page = { fields: store.fields, limit: DEFAULT_BATCH_SIZE, ...given };
  const ids = keyIds && idsByColumn(page.fields, [...keyIds]);
  for (;;) {
    const rows = await (ids ? store.readBySubject(ids, page) : store.scan(page));
    if (rows.length > 0) yield rows;
    if (rows.length < page.limit) return;
    page = { ...page, after: keyOf(store, rows[rows.length - 1]) };
  }
}

function idsByColumn(fields: readonly RecordField[], keyIds: readonly string[]): Map<string, string[]> {
  const ids = new Map<string, string[]>();
  for (const {
    name,
    rule: { prefix },
  } of new Set(fields.flatMap(({ subjects }) => subjects))) {
    const own = keyIds.filter((keyId) => keyId.startsWith(prefix)).map((keyId) => keyId.slice(prefix.length));
    ids.set(name, [...new Set([...(ids.get(name) ?? []), ...own])]);
  }
  return ids;
}
