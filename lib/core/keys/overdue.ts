import type { EngineRuntime } from './engine-runtime';
import { decodeEntry } from './ledger/ledger-record';
import { readSoundRecords } from './store/damage';

/** A health check must stay quick, so it stops looking after this many entries. */
const MOST_ENTRIES = 1000;
/** A running listener needs seconds, or one period of the module's timer. */
const LISTENER_GRACE_MS = 5 * 60 * 1000;

export interface Overdue {
  readonly overdue?: number;
  readonly overdueSince?: string;
  readonly overdueListeners?: readonly string[];
}

/** The work whose time has come and that is not done. It is empty for a store that uses none, and it writes nothing. */
export async function overdueWorkOf(keys: EngineRuntime): Promise<Overdue> {
  if (keys.isAxonLayout) return {};
  const overdueListeners = await listenersBehind(keys);
  return {
    ...((await keys.agenda.isInUse()) && (await dueEntries(keys))),
    ...(overdueListeners.length > 0 && { overdueListeners }),
  };
}

async function dueEntries({ agenda, client, dueWork }: EngineRuntime): Promise<Overdue> {
  const now = await client.now();
  const due = new Set<string>();
  let [seen, since] = [0, Infinity];
  for await (const entries of agenda.peek(now)) {
    const addresses = new Set(entries.flatMap((entry) => entry.addresses));
    const records = await readSoundRecords(client, [...addresses], new Map());
    for (const entry of entries) {
      if (dueWork.verdictOn(entry, records, now) !== 'due') continue;
      due.add(`${entry.kind} ${entry.addresses[0]}`);
      since = Math.min(since, entry.at);
    }
    if ((seen += entries.length) >= MOST_ENTRIES && due.size > 0) break;
  }
  return { overdue: due.size, ...(due.size > 0 && { overdueSince: new Date(since).toISOString() }) };
}

async function listenersBehind({ listenerNames, ledger, view }: EngineRuntime): Promise<string[]> {
  const behind: string[] = [];
  for (const { name } of listenerNames.all) {
    const after = await listenerNames.progressOf(name);
    if (after >= (view.head?.sequence ?? 0)) continue;
    for await (const entry of ledger.entries(after, 4)) {
      const record = decodeEntry(entry);
      const isOld = !record || Date.now() - Date.parse(record.at) > LISTENER_GRACE_MS;
      if (isOld && record?.kind === 'erasure') behind.push(name);
      if (!isOld || record?.kind === 'erasure' || entry.sequence - after >= MOST_ENTRIES) break;
    }
  }
  return behind;
}
