import { keyIdOf, type SubjectId } from '../schema/key-id';
import type { Schema } from '../schema/schema';
import type { EngineRuntime } from './engine-runtime';
import {
  ambiguousKeys,
  ambiguousRows,
  anothersKey,
  choosePrefixes,
  heirsOf,
  isDeclared,
  sharedFormerKey,
  type SubjectKeyOptions,
} from './erasure/prefix-choice';
import { prefixesWhere, tableLookUpsOf } from './erasure/table-look-ups';
import type { ErasureGuard } from './state/key-lifecycle';
import { isTombstone, type KeyRecord } from './store/key-record';

/** The keys that an id and some options may stand for. Each map gives a key id by its prefix. */
export class SubjectKeys {
  readonly chosen: Map<string, string>;
  /** Those of the chosen that only `previously` brings in. */
  private readonly former: Map<string, string>;
  private readonly doubtful: Map<string, string>;

  constructor(
    private readonly keys: EngineRuntime,
    private readonly schema: Schema,
    id: SubjectId,
    options: SubjectKeyOptions,
    /** An export goes by the subjects' present key ids, and must not reach others through a key that they once shared. */
    takesFormerKeys = true,
  ) {
    const withKeyIds = (prefixes: readonly string[]): Map<string, string> =>
      new Map(prefixes.map((prefix) => [prefix, keyIdOf(schema, id, 'The id', prefix)]));
    const { chosen, former, doubtful } = choosePrefixes(schema, options);
    this.former = withKeyIds(takesFormerKeys ? former : []);
    this.chosen = new Map([...withKeyIds(chosen), ...this.former]);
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
    for (const subject of subjects) {
      subject.requireClear((keyId) => byKeyId.get(keyId));
      if (subject.dependsOnTables) await subject.requireClearInTables((keyId) => byKeyId.get(keyId));
    }
    return subjects.map(({ chosen }) => [...chosen.values()].map((keyId) => byKeyId.get(keyId)));
  }

  /** Before a change: throws for the doubts that the guard cannot see, since they are in the application's tables. */
  async confirm(): Promise<void> {
    if (this.dependsOnTables) await this.read();
  }

  private get dependsOnTables(): boolean {
    return [...tableLookUpsOf(this.keys)].some(
      (lookUp) =>
        this.former.size > 0 || [...this.doubtful.keys()].some((prefix) => lookUp.usesPrefix(prefix, false)),
    );
  }

  /** A row that is still clear may have no key, and the key of an earlier prefix may be someone else's too. */
  private async requireClearInTables(recordOf: (keyId: string) => KeyRecord | undefined): Promise<void> {
    const { keys, chosen, former } = this;
    // Once a chosen key exists the call is unlikely to be a mistake, so only the tables in a rollout are worth a query.
    const onlyInRollout = [...chosen.values()].some(
      (keyId) => recordOf(keyId) && !isTombstone(recordOf(keyId)),
    );
    const keyless = new Map([...this.doubtful].filter(([, keyId]) => !recordOf(keyId)));
    const clear = await prefixesWhere(keys, keyless, (lookUp, key) =>
      lookUp.hasClearValues(key, onlyInRollout),
    );
    if (clear.length > 0) throw ambiguousRows(clear);

    const present = [...chosen.keys()].filter((prefix) => !former.has(prefix));
    const own = [...tableLookUpsOf(keys)].flatMap((lookUp) => lookUp.tablesUnder(present));
    const shared = await prefixesWhere(keys, former, (lookUp, key) => lookUp.isUsedElsewhere(key, own));
    if (shared.length > 0) throw sharedFormerKey(shared[0]);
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
  const subject = new SubjectKeys(keys, schema, id, options, false);
  await subject.read();
  // With no option, the call means all that was under the bare id, also where a prefix has been added since.
  const isBare = !options.of && !options.prefixes && !options.groups && subject.chosen.has('');
  const heirs = isBare ? heirsOf(schema, '') : [];
  return new Map([
    ...subject.chosen,
    ...heirs.map((prefix) => [prefix, keyIdOf(schema, id, 'The id', prefix)] as const),
  ]);
}
