import { jsonSafe } from '../../support/json-safe';
import { invalidOption, textList, wholeNumber } from '../options';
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

export function keyTextOf(store: RecordStore, row: Row): string {
  return JSON.stringify(jsonSafe(keyOf(store, row)));
}

/** The fields that a pass is about, without the stores that have none of them. */
export function chosenFieldsOf(
  stores: readonly RecordStore[],
  options: { columns?: readonly string[]; indexesOnly?: boolean },
): Map<RecordStore, readonly RecordField[]> {
  const columns = textList('columns', options.columns);
  const labels = stores.flatMap(({ fields }) => fields.map(({ label }) => label));
  if (columns && (columns.length === 0 || columns.some((column) => !labels.includes(column))))
    throw invalidOption(`The option columns must name some of ${labels.join(', ')}.`);
  const isChosen = ({ label, indexes }: RecordField): boolean =>
    (columns?.includes(label) ?? true) && (!options.indexesOnly || indexes.length > 0);
  const chosen = stores.map((store) => [store, store.fields.filter(isChosen)] as const);
  return new Map(chosen.filter(([, fields]) => fields.length > 0));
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

export function idsByColumn(
  fields: readonly RecordField[],
  keyIds: readonly string[],
): Map<string, string[]> {
  const ids = new Map<string, string[]>();
  for (const { name, rule } of new Set(fields.flatMap(({ subjects }) => subjects))) {
    const own = [rule.prefix, ...rule.formerPrefixes].flatMap((prefix) =>
      keyIds.filter((keyId) => keyId.startsWith(prefix)).map((keyId) => keyId.slice(prefix.length)),
    );
    ids.set(name, [...new Set([...(ids.get(name) ?? []), ...own])]);
  }
  return ids;
}
