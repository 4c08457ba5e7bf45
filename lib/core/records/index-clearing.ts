import { ErrorCode, GdprException } from '../exceptions';
import { namesSubjects } from './export-records';
import type { RecordCodec } from './record-codec';
import type { RecordField, RecordStore } from './record-store';
import { Revision } from './revision';
import { rewriteRows } from './rewrite';
import { scanStore } from './scan';

/** Whether the field may hold something of a subject that destroying their key does not reach. */
export function outlivesKey({ indexes, rollout }: RecordField): boolean {
  return indexes.length > 0 || rollout !== undefined;
}

/**
 * Clears the tokens of erased data, which would otherwise still confirm a guess at it, and removes what is not yet
 * encrypted. With no key ids, it looks at all.
 */
export async function clearIndexes(
  codec: RecordCodec,
  store: RecordStore,
  keyIds: readonly string[] | undefined,
): Promise<void> {
  const swept = store.fields.filter(outlivesKey);
  if (swept.length === 0) return;
  // The subject's other fields come with the same rows, and may be clear if a rollout was cut short.
  const fields = store.fields.filter((field) => swept.some(({ subjects }) => subjects === field.subjects));
  const inRollout = fields.filter(({ rollout }) => rollout);
  // A database cannot find a subject that is named inside JSON.
  const readsAll = inRollout.some(({ plan }) => namesSubjects(codec.schema, plan));
  const isIndexedOnly = inRollout.length === 0;
  const revision = new Revision(codec, store, 'erased');
  let contested = 0;
  for await (const rows of scanStore(store, { fields, keyIds: readsAll ? undefined : keyIds, isIndexedOnly }))
    contested += (await rewriteRows(store, fields, rows, (batch) => revision.of(fields, batch))).contested;

  const skip = revision.takeSkips().at(0);
  if (skip)
    throw new GdprException(
      ErrorCode.ErasureIncomplete,
      `A clear value in ${skip.column} could not be removed. ${skip.reason}`,
    );
  if (contested > 0)
    throw new GdprException(ErrorCode.ErasureIncomplete, `Rows of ${store.name} kept changing.`);
}
