import { setTimeout as sleep } from 'node:timers/promises';

/** The caller's own transaction may hold the last connection. */
const LONGEST_WAIT_MS = 10_000;

/** A key id, and the prefix in it. */
export interface PrefixedKey {
  readonly prefix: string;
  readonly keyId: string;
}

/** What only an open database can tell about whose a key id is. */
export interface TableLookUp {
  /** Whether any table has a subject with this prefix. */
  usesPrefix(prefix: string, onlyInRollout: boolean): boolean;
  /** Whether a table holds values of this subject that are not encrypted yet, and so may have no key. */
  hasClearValues(key: PrefixedKey, onlyInRollout: boolean): Promise<boolean>;
  /** The names of the tables that have a subject with one of these prefixes. */
  tablesUnder(prefixes: readonly string[]): string[];
  /** Whether a table other than these has values under the key. */
  isUsedElsewhere(key: PrefixedKey, tables: readonly string[]): Promise<boolean>;
}

const byEngine = new WeakMap<object, Set<TableLookUp>>();

export function tableLookUpsOf(engine: object): Set<TableLookUp> {
  const lookUps = byEngine.get(engine) ?? new Set();
  byEngine.set(engine, lookUps);
  return lookUps;
}

/** The prefixes of the keys for which some database says yes. One that does not answer in time counts as a yes. */
export async function prefixesWhere(
  engine: object,
  keys: ReadonlyMap<string, string>,
  ask: (lookUp: TableLookUp, key: PrefixedKey) => Promise<boolean>,
): Promise<string[]> {
  const prefixes = new Set<string>();
  for (const [prefix, keyId] of keys) {
    for (const lookUp of tableLookUpsOf(engine)) {
      const answer = ask(lookUp, { prefix, keyId });
      if (await Promise.race([answer, sleep(LONGEST_WAIT_MS, true, { ref: false })])) prefixes.add(prefix);
    }
  }
  return [...prefixes];
}
