import { keyIdOf, type SubjectId } from '../schema/key-id';
import type { Schema } from '../schema/schema';
import type { EngineRuntime } from './engine-runtime';
import { ambiguousKeys, choosePrefixes, type SubjectKeyOptions } from './erasure/prefix-choice';

/** The key ids that the caller means, by prefix. Throws if the id has a live key that may or may not be meant. */
export async function subjectKeyIds(
  keys: EngineRuntime,
  schema: Schema,
  id: SubjectId,
  options: SubjectKeyOptions,
): Promise<Map<string, string>> {
  const keyIdWith = (prefix: string): string => keyIdOf(schema, id, 'The id', prefix);
  const { chosen, doubtful } = choosePrefixes(schema, options);
  const keyIds = new Map(chosen.map((prefix) => [prefix, keyIdWith(prefix)]));
  const records = doubtful.length > 0 ? await keys.readRecords(doubtful.map(keyIdWith)) : [];
  const live = doubtful.filter((_prefix, index) => records[index]?.keys.length);
  if (live.length > 0) throw ambiguousKeys(live);
  return keyIds;
}
