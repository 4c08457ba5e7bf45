import { ErrorCode, GdprException } from '../exceptions';
import { inspectRows, wrongIndexesIn } from './inspect';
import type { RecordCodec } from './record-codec';
import type { RecordStore, Row } from './record-store';
import { rewriteRows } from './rewrite';
import { scanStore } from './scan';

/** Clears the tokens of erased data, which would otherwise still confirm a guess at it. With no key ids, it looks at all. */
export async function clearIndexes(
  codec: RecordCodec,
  store: RecordStore,
  keyIds: readonly string[] | undefined,
): Promise<void> {
  const fields = store.fields.filter(({ indexes }) => indexes.length > 0);
  if (fields.length === 0) return;
  const revise = async (rows: readonly Row[]): Promise<Row[]> =>
    (await inspectRows(codec, fields, rows)).map((cells, at) =>
      Object.fromEntries(
        cells.flatMap((cell) =>
          cell.isGone || cell.cell?.clear === null ? wrongIndexesIn(rows[at], cell) : [],
        ),
      ),
    );
  for await (const rows of scanStore(store, { fields, keyIds, isIndexedOnly: true })) {
    if ((await rewriteRows(store, fields, rows, revise)).contested === 0) continue;
    throw new GdprException(ErrorCode.ErasureIncomplete, `Rows of ${store.name} kept changing.`);
  }
}
