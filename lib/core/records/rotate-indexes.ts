import { IndexRotator } from '../keys/index-rotator';
import { wholeNumber } from '../options';
import { inspectRows, wrongIndexesIn } from './inspect';
import type { RecordCodec } from './record-codec';
import type { RecordField, RecordStore, Row } from './record-store';
import { rewriteRows } from './rewrite';
import { batchSizeOf, type PassOptions, scanStore, type TableProgress } from './scan';

const DEFAULT_SETTLE_MS = 10_000;

export interface RotationSettings extends PassOptions {
  finish?: boolean;
  force?: boolean;
  settleMs?: number;
  onProgress?: (progress: TableProgress) => unknown;
}

/** What a rotation of the index secret did, and what is left. */
export interface IndexRotationReport {
  readonly scanned: number;
  /** Rows that got tokens of the new secret. */
  readonly changed: number;
  /** Rows that were written to so often that they were left for another run. */
  readonly contested: number;
  /** Rows that keep an old token, since their unique value is also another row's. */
  readonly duplicates: number;
  /** Tables that other applications have opened on this key store, and whose tokens have not been moved. */
  readonly otherTables: number;
  /** Whether the old secret has been destroyed. */
  readonly isFinished: boolean;
}

type Tally = Record<'scanned' | 'changed' | 'contested' | 'duplicates', number>;

/** The stores must all have one key store. Each comes with its own codec, since applications can share an engine. */
export async function rotateIndexes(
  [first, ...others]: readonly { readonly codec: RecordCodec; readonly stores: readonly RecordStore[] }[],
  options: RotationSettings,
): Promise<IndexRotationReport> {
  const limit = batchSizeOf(options);
  const rotator = new IndexRotator(first.codec.fieldCodec.keys);
  await rotator.reachMoving(wholeNumber('settleMs', options.settleMs, DEFAULT_SETTLE_MS, 0), options.signal);

  const tally: Tally = { scanned: 0, changed: 0, contested: 0, duplicates: 0 };
  const moved: string[] = [];
  for (const { codec, stores } of [first, ...others]) {
    for (const store of stores) {
      const leftBefore = tally.contested + tally.duplicates;
      await moveStore(codec, store, tally, limit, options);
      if (store.location && tally.contested + tally.duplicates === leftBefore) moved.push(store.location);
    }
  }
  const isWhole = tally.contested + tally.duplicates === 0;
  const otherTables = await rotator.noteMoved(moved);
  const isFinished = options.finish === true && isWhole && (otherTables === 0 || options.force === true);
  if (isFinished) await rotator.destroyOldSecret();
  return { ...tally, otherTables, isFinished };
}

async function moveStore(
  codec: RecordCodec,
  store: RecordStore,
  tally: Tally,
  limit: number,
  { signal, onProgress }: RotationSettings,
): Promise<void> {
  const fields = store.fields.filter(({ indexes }) => indexes.length > 0);
  if (fields.length === 0) return;
  const total = onProgress ? await store.count() : 0;
  let scanned = 0;
  for await (const rows of scanStore(store, { fields, limit, isIndexedOnly: true })) {
    signal?.throwIfAborted();
    await moveSparingOthers(codec, store, fields, rows, tally);
    scanned += rows.length;
    await onProgress?.({ entity: store.name, scanned, total });
  }
  tally.scanned += scanned;
}

/** A duplicate holds up no other row. */
async function moveSparingOthers(
  codec: RecordCodec,
  store: RecordStore,
  fields: readonly RecordField[],
  rows: readonly Row[],
  tally: Tally,
): Promise<void> {
  try {
    const { changed, contested } = await moveRows(codec, store, fields, rows);
    tally.changed += changed;
    tally.contested += contested;
  } catch (error) {
    if (!store.isDuplicate(error)) throw error;
    if (rows.length === 1) tally.duplicates++;
    else
      for (const half of [rows.slice(0, rows.length >> 1), rows.slice(rows.length >> 1)])
        await moveSparingOthers(codec, store, fields, half, tally);
  }
}

async function moveRows(
  codec: RecordCodec,
  store: RecordStore,
  fields: readonly RecordField[],
  rows: readonly Row[],
): Promise<{ changed: number; contested: number }> {
  const due = new Set<Row>();
  const inspected = await inspectRows(codec, fields, rows);
  const present = rows.map((row) => ({ ...row }));
  for (const [position, { indexes }] of fields.entries()) {
    // All rows with one value move at once, so that a constraint over several columns still sees them as equal.
    for (const index of indexes.filter(({ isUnique }) => isUnique)) {
      const moves = new Map<string, string>();
      const moving = present.filter((row, at) => {
        const { cell, isGone } = inspected[at][position];
        if (cell?.clear == null || isGone) return false;
        const [from, to] = codec.tokens.toFind(index.scheme, cell.clear as string) as string[];
        return row[index.name] === from && moves.set(from, to);
      });
      await store.moveTokens?.(index, moves);
      for (const row of moving)
        due.add(Object.assign(row, { [index.name]: moves.get(row[index.name] as string) }));
    }
  }
  // A row that has no token yet is the backfill's.
  const revisionOf = (row: Row, cells: (typeof inspected)[number]): Row =>
    Object.fromEntries(
      cells.flatMap((cell) => wrongIndexesIn(row, cell)).filter(([name]) => row[name] != null),
    );
  present.forEach((row, at) => Object.keys(revisionOf(row, inspected[at])).length > 0 && due.add(row));
  const { contested } = await rewriteRows(store, fields, present, async (batch) =>
    (batch === present ? inspected : await inspectRows(codec, fields, batch)).map((cells, at) =>
      revisionOf(batch[at], cells),
    ),
  );
  return { changed: due.size - contested, contested };
}
