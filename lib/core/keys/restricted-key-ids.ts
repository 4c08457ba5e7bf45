import type { EngineRuntime } from './engine-runtime';
import { decodeEntry, type LedgerHead } from './ledger/ledger-record';

interface Known {
  /** The last ledger record that has been read. */
  readonly through?: LedgerHead;
  /** The key id at each restricted address. It is missing after a replay, since the ledger holds none. */
  readonly byAddress: ReadonlyMap<string, string | undefined>;
}

const NOTHING: Known = { byAddress: new Map() };
const knownByEngine = new WeakMap<EngineRuntime, Known>();

/**
 * The key ids of all restricted subjects, as of the engine's view, or `undefined` if one is not known. The first
 * call reads the ledger from the first restriction on, and later ones only what is new.
 */
export async function restrictedKeyIdsOf(keys: EngineRuntime): Promise<string[] | undefined> {
  const { head } = keys.view;
  let known = knownByEngine.get(keys) ?? NOTHING;
  if (head && head.hash !== known.through?.hash) {
    known = (await follow(keys, known, head)) ?? (await follow(keys, NOTHING, head)) ?? NOTHING;
    knownByEngine.set(keys, known);
    if (known === NOTHING) return undefined;
  }
  const keyIds = [...known.byAddress.values()];
  return keyIds.includes(undefined) ? undefined : (keyIds as string[]);
}

/** Gives `undefined` if the ledger is damaged, or does not continue from what is known, as after a restore. */
async function follow(keys: EngineRuntime, known: Known, head: LedgerHead): Promise<Known | undefined> {
  const after = known.through?.sequence ?? keys.header.fields.restrictedAfter ?? head.sequence;
  const byAddress = new Map(known.byAddress);
  const changed = new Set<string>();
  let { through } = known;
  for await (const entry of keys.ledger.entries(after)) {
    const record = decodeEntry(entry);
    if (!record || (through && record.previous !== through.hash)) return undefined;
    for (const { digest } of record.keys)
      if (record.kind === 'restriction' || byAddress.has(digest)) changed.add(digest);
    through = { sequence: record.sequence, hash: record.hash };
    if (record.sequence >= head.sequence) break;
  }
  if (known.through && through === known.through) return undefined;
  const records = await keys.client.readRecords([...changed]);
  for (const address of changed) {
    const record = records.get(address);
    if (record && keys.layout.access(record, 'read') === 'restricted')
      byAddress.set(address, keys.keyIds.open(record));
    else byAddress.delete(address);
  }
  return { through: through ?? head, byAddress };
}
