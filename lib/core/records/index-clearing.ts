import { ErrorCode, GdprException } from '../exceptions';
import { inspectRows } from './inspect';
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
  const fields = store.fields.filter(({ index }) => index);
  if (fields.length === 0) return;
  const revise = async (rows: readonly Row[]): Promise<Row[]> =>
    (await inspectRows(codec, fields, rows)).map((cells, at) => {
      const names = cells.flatMap(({ field, token }) =>
        field.index && token === null ? field.index.name : [],
      );
      return Object.fromEntries(names.filter((name) => rows[at][name] !== null).map((name) => [name, null]));
    });
  for await (const rows of scanStore(store, { fields, keyIds, isIndexedOnly: true })) {
    if ((await rewriteRows(store, fields, rows, revise)).contested === 0) continue;
    throw new GdprException(ErrorCode.ErasureIncomplete, `Rows of ${store.name} kept changing.`);
  }
}
