import type { Command } from 'commander';
import { invalidOption, keyIdOf, Schema, storeAccessOf } from '../core/spi';
import { toArray } from '../support/values';
import { findSubjects } from '../typeorm/integration';
import { collect, type KeyChoiceFlags, keyOptionsOf, withKeyChoice } from './key-choice';
import type { Workspace } from './workspace';

export interface WhereFlags extends KeyChoiceFlags {
  where?: string[];
  all?: boolean;
}

export function withWhere(command: Command): Command {
  return withKeyChoice(command).option(
    '--where <property=value>',
    'find the subject by a value in the entity of --of (repeatable)',
    collect,
  );
}

/** The ids of the people who have the values of `--where`. It is one id, unless `--all` allows more. */
export async function idsWhere(workspace: Workspace, flags: WhereFlags): Promise<string[]> {
  const conditions = conditionsOf(flags.where ?? []);
  if (!flags.of) throw invalidOption('--where needs --of, with the entity to look in.');
  const dataSources = await workspace.requireDataSources();
  const types = toArray(keyOptionsOf(flags).of);
  const searches: unknown[][] = [];
  // Whoever is restricted must still be found, if only to lift the restriction.
  await storeAccessOf(workspace.encrypter.engine).despiteRestrictions(async () => {
    for (const dataSource of dataSources) {
      for (const type of types) {
        const found = await findSubjects(dataSource, type, conditions, flags.group);
        if (found) searches.push(found);
      }
    }
  });
  if (searches.length === 0) {
    throw invalidOption(
      `No class of --of is an entity with a subject and the properties of --where. Write --where PROPERTY=VALUE.`,
    );
  }
  const schema = new Schema();
  const ids = [...new Set(searches.flat().map((id) => keyIdOf(schema, id, 'The id')))];
  if (ids.length === 0) {
    throw invalidOption(
      'Nobody has this value, so nothing was done. Check its spelling. A person who is erased is no longer found by an encrypted value.',
    );
  }
  if (ids.length === 1 || flags.all) return ids;
  throw invalidOption(
    `${ids.length} subjects have this value, so nothing was done. Narrow it with another --where. ` +
      'Every command but export also takes --all.',
  );
}

/** The text is not quoted in a message, since it is personal. */
function conditionsOf(texts: readonly string[]): Map<string, string> {
  const conditions = new Map<string, string>();
  for (const text of texts) {
    const [, path, value] = /^\s*([^=\s]+)\s*=(.+)$/s.exec(text) ?? [];
    if (!path) throw invalidOption('Write --where PROPERTY=VALUE, with a value that is not empty.');
    if (conditions.has(path))
      throw invalidOption('--where names one property twice, and no row can have both values.');
    conditions.set(path, value);
  }
  return conditions;
}
