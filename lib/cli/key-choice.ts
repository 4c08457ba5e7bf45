import type { Command } from 'commander';
import type { SubjectKeyOptions } from '../core';
import { invalidOption, Schema } from '../core/spi';
import type { Class } from '../support/values';

export interface KeyChoiceFlags {
  of?: string[];
  prefix?: string[];
  group?: string[];
  unprefixed?: boolean;
}

/** For a flag that may be given several times. */
export function collect(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

export function withKeyChoice(command: Command): Command {
  return command
    .option('--of <class>', 'the class that the id belongs to (repeatable)', collect)
    .option('--prefix <prefix>', 'a prefix that is meant (repeatable)', collect)
    .option('--group <group>', 'only the keys of this group (repeatable)', collect)
    .option('--unprefixed', 'the key with no prefix is meant')
    .option('--no-unprefixed', 'the key with no prefix is not meant');
}

export function keyOptionsOf({ of, prefix, group, unprefixed }: KeyChoiceFlags): SubjectKeyOptions {
  return { of: of?.map(classNamed), prefixes: prefix, groups: group, unprefixed };
}

function classNamed(name: string): Class {
  const found = new Schema().classes.filter((type) => type.name === name);
  if (found.length === 1) return found[0];
  throw invalidOption(
    `${found.length} decorated classes are named ${name}. Import it in the configuration file, or use --prefix.`,
  );
}
