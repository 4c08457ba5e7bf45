import { readFile } from 'node:fs/promises';
import { buffer } from 'node:stream/consumers';
import {
  ConfigurationException,
  type ErasureReceipt,
  GdprException,
  type SubjectKeyOptions,
  type SubjectKeyState,
} from '../../core';
import { invalidOption } from '../../core/spi';
import { chunksOf } from '../../support/values';
import { type ListedId, readIdList } from '../id-list/id-list';
import { invalidLine } from '../id-list/table';
import { type KeyChoiceFlags, keyOptionsOf } from '../key-choice';
import { count, type Terminal } from '../terminal';
import type { Workspace } from '../workspace';

const MOST_LINES_SHOWN = 20;

export interface EraseFlags extends KeyChoiceFlags {
  from?: string;
  column?: string;
  encoding?: string;
  reason?: string;
  yes?: boolean;
  dryRun?: boolean;
}

/** A subject is shown by its place, because its id may be personal. */
interface Planned extends ListedId {
  readonly keys: readonly SubjectKeyState[];
}

export async function erase(
  workspace: Workspace,
  terminal: Terminal,
  ids: string[],
  flags: EraseFlags,
): Promise<boolean> {
  const listed = await idsOf(ids, flags);
  // They load the entities' prefixes, and hold the blind indexes to clear.
  await workspace.openDataSources();
  await workspace.requireKeys();
  const options = keyOptionsOf(flags);
  const place = flags.from === undefined ? 'id' : 'line';
  const plan = await planFor(listed, workspace, terminal, options, place);
  const summary = describePlan(plan, place);
  if (flags.dryRun) {
    terminal.result({ subjects: plan.map(({ line, keys }) => ({ position: line, keys })) }, summary);
    return true;
  }
  terminal.note(summary);
  if (
    !flags.yes &&
    !(await terminal.confirm(`Erase ${count(plan.length, 'subject')}? This cannot be undone.`))
  ) {
    terminal.note('Nothing was erased.');
    return false;
  }
  const receipts: (ErasureReceipt & { position: number })[] = [];
  try {
    for (const { id, line } of plan) {
      terminal.signal.throwIfAborted();
      receipts.push({
        position: line,
        ...(await workspace.keys.eraseSubject(id, { ...options, reason: flags.reason })),
      });
      terminal.progress('Erasing', receipts.length, plan.length);
    }
  } finally {
    terminal.result(
      { receipts, remaining: plan.length - receipts.length },
      describeOutcome(receipts, plan, place),
    );
  }
  return true;
}

async function idsOf(ids: readonly string[], { from, column, encoding }: EraseFlags): Promise<ListedId[]> {
  if ((from === undefined) === (ids.length === 0)) throw invalidOption('Give either ids or --from FILE.');
  if (from !== undefined)
    return readIdList(await (from === '-' ? buffer(process.stdin) : readFile(from)), { column, encoding });
  if (column !== undefined || encoding !== undefined)
    throw invalidOption('--column and --encoding need --from FILE.');
  return ids.map((id, index) => ({ id, line: index + 1 }));
}

async function planFor(
  listed: readonly ListedId[],
  { keys }: Workspace,
  terminal: Terminal,
  options: SubjectKeyOptions,
  place: string,
): Promise<Planned[]> {
  const plan: Planned[] = [];
  for (const chunk of chunksOf(listed, 8)) {
    terminal.signal.throwIfAborted();
    const previews = await Promise.allSettled(chunk.map(({ id }) => keys.previewErasure(id, options)));
    previews.forEach((preview, at) => {
      const entry = chunk[at];
      if (preview.status === 'rejected') throw located(preview.reason, `${place} ${entry.line}`);
      // An id that the key store knows is what it seems.
      if (entry.doubt && isUnknown(preview.value)) throw invalidLine(entry.line, entry.doubt);
      plan.push({ ...entry, keys: preview.value });
    });
    terminal.progress('Looking up', plan.length, listed.length);
  }
  return plan;
}

function located(error: unknown, place: string): unknown {
  if (error instanceof GdprException)
    error.message += ` (At ${place}.${error instanceof ConfigurationException ? ' The flags are --of, --prefix, --group and --unprefixed.' : ''})`;
  return error;
}

function isUnknown(keys: readonly SubjectKeyState[]): boolean {
  return keys.every(({ state }) => state === 'none');
}

function describePlan(plan: readonly Planned[], place: string): string {
  const words = { live: 'will be destroyed', erased: 'is already erased', none: 'does not exist' };
  const lines = plan.slice(0, MOST_LINES_SHOWN).map(({ line, keys }) => {
    const states = keys.map(
      ({ prefix, state }) => `the key${prefix && ` under "${prefix}"`} ${words[state]}`,
    );
    return `  ${place} ${line}: ${states.join('; ')}`;
  });
  if (plan.length > lines.length) lines.push(`  and ${plan.length - lines.length} more`);
  const live = plan.flatMap(({ keys }) => keys).filter(({ state }) => state === 'live').length;
  const unknown = plan.filter(({ keys }) => isUnknown(keys)).map(({ line }) => line);
  if (unknown.length > 0) {
    const places =
      unknown.slice(0, MOST_LINES_SHOWN).join(', ') + (unknown.length > MOST_LINES_SHOWN ? ', …' : '');
    lines.push(
      `Warning: no key exists for ${count(unknown.length, 'id')} (${place} ${places}). If there is data for them, ` +
        `check the key store, the prefix and the spelling. A spreadsheet drops leading zeros.`,
    );
  }
  return [`${count(plan.length, 'subject')}, with ${count(live, 'key')} to destroy:`, ...lines].join('\n');
}

function describeOutcome(
  receipts: readonly ErasureReceipt[],
  plan: readonly Planned[],
  place: string,
): string {
  const having = (outcome: string): number =>
    receipts.filter(({ keys }) => keys.some((key) => key.outcome === outcome)).length;
  const destroyed = having('destroyed');
  const keyless = receipts.filter(({ keys }) =>
    keys.every(({ outcome }) => outcome === 'never-existed'),
  ).length;
  const last = receipts.at(-1);
  const next = plan.at(receipts.length);
  return [
    `Erased ${count(destroyed, 'subject')}. Already erased: ${receipts.length - destroyed - keyless}. Had no key: ${keyless}.`,
    last?.hash && `The ledger ends at ${last.sequence}:${last.hash}. Keep that for "ledger verify --head".`,
    next &&
      `Stopped at ${place} ${next.line}, with ${plan.length - receipts.length} left. Running it again is safe.`,
  ]
    .filter(Boolean)
    .join('\n');
}
