import { readFile } from 'node:fs/promises';
import { buffer } from 'node:stream/consumers';
import {
  ConfigurationException,
  type ErasureReceipt,
  ErrorCode,
  GdprException,
  type SubjectKeyOptions,
  type SubjectKeyState,
} from '../../core';
import { invalidOption, storeAccessOf } from '../../core/spi';
import { chunksOf } from '../../support/values';
import { type ListedId, readIdList } from '../id-list/id-list';
import { invalidLine } from '../id-list/table';
import { type KeyChoiceFlags, keyOptionsOf } from '../key-choice';
import { count, type Terminal } from '../terminal';
import type { Workspace } from '../workspace';

const MOST_LINES_SHOWN = 20;
const LOOKED_UP_AT_ONCE = 1000;
const ERASED_AT_ONCE = 100;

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
  if ((flags.from === undefined) === (ids.length === 0))
    throw invalidOption('Give either ids or --from FILE.');
  await workspace.requireKeys();
  const listed = await terminal.unlessInterrupted(idsOf(ids, flags));
  // They load the entities' prefixes, and hold the blind indexes to clear.
  await workspace.openDataSources();
  const options = keyOptionsOf(flags);
  const place = flags.from === undefined ? 'argument' : 'line';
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
  // A store that commits erasures one at a time gains nothing from a queue of them.
  const atOnce = 'commitAll' in storeAccessOf(workspace.encrypter.engine).store ? ERASED_AT_ONCE : 1;
  try {
    for (const batch of chunksOf(plan, atOnce)) {
      terminal.signal.throwIfAborted();
      const outcomes = await Promise.allSettled(
        batch.map(async ({ id, line }) => ({
          position: line,
          ...(await workspace.keys.eraseSubject(id, { ...options, reason: flags.reason })),
        })),
      );
      receipts.push(...outcomes.flatMap((outcome) => (outcome.status === 'fulfilled' ? outcome.value : [])));
      for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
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
  for (const chunk of chunksOf(listed, LOOKED_UP_AT_ONCE)) {
    terminal.signal.throwIfAborted();
    for (const [at, states] of (await previewsOf(chunk, keys, options, place)).entries()) {
      const entry = chunk[at];
      // An id that the key store knows is what it seems.
      if (entry.doubt && isUnknown(states)) throw invalidLine(entry.line, entry.doubt);
      plan.push({ ...entry, keys: states });
    }
    terminal.progress('Looking up', plan.length, listed.length);
  }
  return plan;
}

/** If the list fails, its halves are tried, to name the id that is at fault. */
async function previewsOf(
  listed: readonly ListedId[],
  keys: Workspace['keys'],
  options: SubjectKeyOptions,
  place: string,
): Promise<SubjectKeyState[][]> {
  try {
    return await keys.previewErasures(
      listed.map(({ id }) => id),
      options,
    );
  } catch (error) {
    if (listed.length === 1) throw located(error, `${place} ${listed[0].line}`);
    if (error instanceof GdprException && error.code === ErrorCode.KeyStoreUnavailable) throw error;
    const previews: SubjectKeyState[][] = [];
    for (const half of chunksOf(listed, Math.ceil(listed.length / 2)))
      previews.push(...(await previewsOf(half, keys, options, place)));
    return previews;
  }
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
  receipts: readonly (ErasureReceipt & { position: number })[],
  plan: readonly Planned[],
  place: string,
): string {
  const having = (outcome: string): number =>
    receipts.filter(({ keys }) => keys.some((key) => key.outcome === outcome)).length;
  const destroyed = having('destroyed');
  const keyless = receipts.filter(({ keys }) =>
    keys.every(({ outcome }) => outcome === 'never-existed'),
  ).length;
  const last = receipts.toSorted((a, b) => a.sequence - b.sequence).at(-1);
  const done = new Set(receipts.map(({ position }) => position));
  const next = plan.find(({ line }) => !done.has(line));
  return [
    `Erased ${count(destroyed, 'subject')}. Already erased: ${receipts.length - destroyed - keyless}. Had no key: ${keyless}.`,
    last?.hash && `The ledger ends at ${last.sequence}:${last.hash}. Keep that for "ledger verify --head".`,
    next &&
      `Stopped at ${place} ${next.line}, with ${plan.length - receipts.length} left. Running it again is safe.`,
  ]
    .filter(Boolean)
    .join('\n');
}
