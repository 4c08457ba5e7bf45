import { keyIdOf, type SubjectId } from '../schema/key-id';
import type { Schema } from '../schema/schema';
import type { EngineRuntime } from './engine-runtime';
import {
  ambiguousKeys,
  anothersKey,
  choosePrefixes,
  isDeclared,
  type SubjectKeyOptions,
} from './erasure/prefix-choice';
import type { ErasureGuard } from './state/key-lifecycle';
import type { KeyRecord } from './store/key-record';

/** The keys that an id and some options may stand for. Both maps give a key id by its prefix. */
export class SubjectKeys {
  readonly chosen: Map<string, string>;
  private readonly doubtful: Map<string, string>;

  constructor(
    private readonly keys: EngineRuntime,
    private readonly schema: Schema,
    id: SubjectId,
    options: SubjectKeyOptions,
  ) {
    const withKeyIds = (prefixes: readonly string[]): Map<string, string> =>
      new Map(prefixes.map((prefix) => [prefix, keyIdOf(schema, id, 'The id', prefix)]));
    const { chosen, doubtful } = choosePrefixes(schema, options);
    this.chosen = withKeyIds(chosen);
    this.doubtful = withKeyIds(doubtful);
  }

  /** The key ids whose records `requireClear` looks at. */
  get keyIds(): string[] {
    return [...this.chosen.values(), ...this.doubtful.values()];
  }

  /** The guard sees the very records that a change replaces, so no key can be made between the two. */
  get guard(): ErasureGuard {
    const { header } = this.keys;
    return {
      addresses: this.keyIds.map((keyId) => header.addressOf(keyId)),
      check: (records) => this.requireClear((keyId) => records.get(header.addressOf(keyId))),
    };
  }

  /** Throws if a chosen key is another person's, or if the id has a live key that may or may not be meant. */
  requireClear(recordOf: (keyId: string) => KeyRecord | undefined): void {
    const prefixesWith = (keyIds: Map<string, string>, verdict: string): string[] =>
      [...keyIds]
        .filter(
          ([prefix, keyId]) => this.keys.layout.access(recordOf(keyId), 'erase', prefix.length) === verdict,
        )
        .map(([prefix]) => prefix);
    const misread = prefixesWith(this.chosen, 'ambiguous').find(
      (prefix) => !this.spellsWholeKeyId(prefix, recordOf(this.chosen.get(prefix) as string)),
    );
    if (misread !== undefined) throw anothersKey(misread);
    const live = [...prefixesWith(this.doubtful, 'allowed'), ...prefixesWith(this.doubtful, 'held')];
    if (live.length > 0) throw ambiguousKeys(live);
  }

  /** The records of the chosen keys, in order. It throws as `requireClear` does. */
  async read(): Promise<(KeyRecord | undefined)[]> {
    return (await SubjectKeys.readAll(this.keys, [this]))[0];
  }

  /** The same for many subjects, in as few reads as the store allows. */
  static async readAll(
    keys: EngineRuntime,
    subjects: readonly SubjectKeys[],
  ): Promise<(KeyRecord | undefined)[][]> {
    const keyIds = [...new Set(subjects.flatMap((subject) => subject.keyIds))];
    const records = await keys.readRecords(keyIds);
    const byKeyId = new Map(keyIds.map((keyId, at) => [keyId, records[at]]));
    return subjects.map((subject) => {
      subject.requireClear((keyId) => byKeyId.get(keyId));
      return [...subject.chosen.values()].map((keyId) => byKeyId.get(keyId));
    });
  }

  /** If no class uses the prefix, nobody else has this key id, and the caller has only joined or split it by hand. */
  private spellsWholeKeyId(prefix: string, record: KeyRecord | undefined): boolean {
    return (prefix === '' || record?.prefixLength === 0) && !isDeclared(this.schema, prefix);
  }
}

/** The key ids that the caller means, by prefix. Throws if that is not clear. */
export async function subjectKeyIds(
  keys: EngineRuntime,
  schema: Schema,
  id: SubjectId,
  options: SubjectKeyOptions,
): Promise<Map<string, string>> {
  const subject = new SubjectKeys(keys, schema, id, options);
  await subject.read();
  return subject.chosen;
}
