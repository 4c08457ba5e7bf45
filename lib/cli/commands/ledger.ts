import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import type { LedgerHead, AnyLedgerRecord } from '../../core';
import { invalidOption, isIntact } from '../../core/spi';
import { decodeText, invalidFile } from '../id-list/decode';
import { count, type Terminal } from '../terminal';
import type { Workspace } from '../workspace';

export async function verifyLedger(
  { keys, guard }: Workspace,
  terminal: Terminal,
  flags: { head?: string[] },
): Promise<boolean> {
  const heads = flags.head?.map(parseHead);
  // A head from elsewhere tells by itself whether this is the store, and whether it has lost everything.
  await (heads ? guard.requireSetUp() : guard.requireKeys());
  const verification = await keys.verifyLedger(heads);
  const { valid, records, head, problem } = verification;
  const end = head ? ` It ends at ${head.sequence}:${head.hash}.` : '';
  terminal.result(
    verification,
    valid ? `The ledger is intact, with ${count(records, 'record')}.${end}` : `${problem}`,
  );
  return valid;
}

export async function exportLedger(
  { keys, guard }: Workspace,
  terminal: Terminal,
  flags: { after?: number; out?: string },
): Promise<boolean> {
  await guard.requireKeys();
  async function* lines(): AsyncGenerator<string> {
    for await (const record of keys.exportErasures({ after: flags.after }))
      yield `${JSON.stringify(record)}\n`;
  }
  if (flags.out !== undefined && existsSync(flags.out))
    await requireNoLoss(keys, flags.out, flags.after ?? 0);
  await terminal.stream(lines(), flags.out);
  return true;
}

/** After a restore, the earlier export may be the only record of some erasures. */
async function requireNoLoss(keys: Workspace['keys'], file: string, after: number): Promise<void> {
  const lines = (await readFile(file, 'utf8')).trim().split('\n');
  const [first, last] = [lines[0], lines[lines.length - 1]].map(parsed);
  if (!isIntact(first) || !isIntact(last)) return;
  if (first.sequence > after && (await keys.verifyLedger(last)).valid) return;
  throw invalidFile(
    'The file holds records that this export would not, so it was kept. Name another file. After a restore, replay this one first.',
  );
}

export async function replayLedger(workspace: Workspace, terminal: Terminal, file: string): Promise<boolean> {
  // The whole file is checked before any of it is applied.
  const records = recordsIn(decodeText(await readFile(file)).text);
  // A restored store may have lost every key.
  await workspace.guard.requireSetUp();
  function* paced(): Generator<AnyLedgerRecord> {
    for (const [index, record] of records.entries()) {
      terminal.signal.throwIfAborted();
      yield record;
      terminal.progress('Replaying', index + 1, records.length);
    }
  }
  const doubt = doubtAbout(records, (await workspace.keys.verifyLedger()).records);
  const report = await workspace.keys.replayErasures(paced());
  // Only now: the restored store may take a reinstated subject for erased, and an open database follows it at once.
  await workspace.openDataSources();
  // With no records, a replay only clears the indexes and rows.
  await workspace.keys.replayErasures([]);
  terminal.result(
    report,
    `Read ${count(report.records, 'record')}, of which ${report.applied} changed a key.`,
  );
  if (doubt) terminal.note(doubt);
  return doubt === undefined;
}

/** A file that leaves erasures out would otherwise pass for a whole one. */
function doubtAbout([first]: readonly AnyLedgerRecord[], recordsInStore: number): string | undefined {
  if (!first) return 'The file is empty. If anyone was ever erased, its export failed: use another.';
  if (first.sequence <= recordsInStore + 1) return undefined;
  return `Records ${recordsInStore + 1} to ${first.sequence - 1} are in neither the key store nor this file. Replay them too.`;
}

function recordsIn(text: string): AnyLedgerRecord[] {
  const records = text.split('\n').flatMap((line, index) => {
    if (line.trim() === '') return [];
    const record = parsed(line);
    if (isIntact(record)) return [record];
    throw invalidFile(
      `Line ${index + 1} is altered, cut short or no ledger record. Use the file from "ledger export". Nothing was replayed.`,
    );
  });
  const gap = records.findIndex((record, at) => at > 0 && record.sequence > records[at - 1].sequence + 1);
  if (gap > 0)
    throw invalidFile(
      `The records before number ${records[gap].sequence} are missing from the file. Export it again. Nothing was replayed.`,
    );
  return records;
}

function parsed(line: string): unknown {
  try {
    return JSON.parse(line);
  } catch {
    return undefined;
  }
}

function parseHead(text: string): LedgerHead {
  const [, sequence, hash] = /^(\d+):([\da-f]{64})$/.exec(text) ?? [];
  if (!hash) throw invalidOption('--head takes the sequence and the hash of a receipt, as 12:3fa9….');
  return { sequence: Number(sequence), hash };
}
