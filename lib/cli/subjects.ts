// How a command is told whom it is about: by ids, by a file of ids, or by a value that the person has.

import type { Command } from 'commander';
import { readFile } from 'node:fs/promises';
import { buffer } from 'node:stream/consumers';
import {
  ConfigurationException,
  ErrorCode,
  GdprException,
  type SubjectKeyOptions,
  type SubjectKeyState,
} from '../core';
import { invalidOption } from '../core/spi';
import { chunksOf } from '../support/values';
import { type ListedId, readIdList } from './id-list/id-list';
import { invalidLine } from './id-list/table';
import { keyOptionsOf } from './key-choice';
import type { Terminal } from './terminal';
import { idsWhere, type WhereFlags, withWhere } from './where';
import type { Workspace } from './workspace';

const LOOKED_UP_AT_ONCE = 1000;

export interface SubjectFlags extends WhereFlags {
  from?: string;
  column?: string;
  encoding?: string;
}

/** A subject is shown by its place, because its id may be personal. */
export interface Subject extends ListedId {
  readonly keys: readonly SubjectKeyState[];
}

export function withSubjectChoice(command: Command): Command {
  return withWhere(command)
    .argument('[ids...]', 'subject ids')
    .option('--all', 'go on if --where finds several subjects')
    .option('--from <file>', 'read the ids from a list or a CSV file, or from standard input with -')
    .option('--column <name>', 'the CSV column that holds the ids')
    .option('--encoding <name>', 'the code page of a file that is not Unicode');
}

/** Looks every subject up before anything is changed. `place` is the word for what their `line` counts. */
export async function chooseSubjects(
  workspace: Workspace,
  terminal: Terminal,
  ids: readonly string[],
  flags: SubjectFlags,
): Promise<{ subjects: Subject[]; options: SubjectKeyOptions; place: string }> {
  if ([ids[0], flags.from, flags.where].filter((way) => way !== undefined).length !== 1)
    throw invalidOption('Give either ids or --from FILE or --where PROPERTY=VALUE.');
  await workspace.requireKeys();
  const given = flags.where ? await idsWhere(workspace, flags) : ids;
  const listed = await terminal.unlessInterrupted(idsOf(given, flags));
  // They load the entities' prefixes, and hold the indexes and rows to clear.
  await workspace.openDataSources();
  const options = keyOptionsOf(flags);
  const place = flags.where ? 'match' : flags.from === undefined ? 'argument' : 'line';
  return { subjects: await planFor(listed, workspace, terminal, options, place), options, place };
}

async function idsOf(ids: readonly string[], { from, column, encoding }: SubjectFlags): Promise<ListedId[]> {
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
): Promise<Subject[]> {
  const plan: Subject[] = [];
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

export function located(error: unknown, place: string): unknown {
  if (error instanceof GdprException)
    error.message += ` (At ${place}.${error instanceof ConfigurationException ? ' The flags are --of, --prefix, --group and --unprefixed.' : ''})`;
  return error;
}

export function isUnknown(keys: readonly SubjectKeyState[]): boolean {
  return keys.every(({ state }) => state === 'none');
}
