import { type Class, toArray } from '../../../support/values';
import { ConfigurationException, ErrorCode } from '../../exceptions';
import { invalidOption, textList } from '../../options';
import { subjectRulesOf } from '../../schema/plan';
import type { Schema } from '../../schema/schema';

/** Says which of the keys that an id can have are meant. */
export interface SubjectKeyOptions {
  /** The class or classes that the id belongs to. Their prefixes are meant. */
  of?: Class | readonly Class[];
  /** Prefixes that are meant, besides the unprefixed key. */
  prefixes?: Iterable<string>;
  /** Narrows to the prefixes that these groups use. */
  groups?: Iterable<string>;
  /** Settles whether the key with no prefix is meant. */
  unprefixed?: boolean;
}

/** Which prefixes to act on. If the id has a live key under one of the `doubtful`, the caller must say more. */
export interface PrefixChoice {
  readonly chosen: readonly string[];
  readonly doubtful: readonly string[];
}

interface DeclaredSubject {
  readonly property: string;
  readonly group: string;
  readonly prefix: string;
}

/** A prefix may split one person's data or keep two people apart, and only the caller knows which. */
export function choosePrefixes(schema: Schema, options: SubjectKeyOptions): PrefixChoice {
  const groups = textList('groups', options.groups);
  const prefixes = textList('prefixes', options.prefixes);
  const types = toArray(options.of);
  const chosen = new Set(prefixes);
  const doubtful = new Set<string>();
  if (types.length > 0) {
    const subjects = types.flatMap((type) => subjectsOf(schema, type, groups));
    for (const { prefix } of inGroups(subjects, groups)) chosen.add(prefix);
    if (!groups) doubtful.add('');
  } else if (groups && !prefixes) {
    const subjects = inGroups(allSubjects(schema), groups);
    for (const { group, prefix } of subjects) {
      const hasRival = subjects.some((other) => other.group === group && other.prefix !== prefix);
      if (hasRival) throw ambiguous(`Classes use different prefixes for the group "${group}"`);
      chosen.add(prefix);
    }
  } else {
    if (!groups) chosen.add('');
    if (!prefixes) for (const { prefix } of allSubjects(schema)) doubtful.add(prefix);
  }
  if (options.unprefixed === true) chosen.add('');
  if (options.unprefixed === false) [chosen, doubtful].forEach((set) => set.delete(''));
  if (chosen.size === 0)
    throw invalidOption('These options select no key. Name a class, a prefix or a group.');
  return { chosen: [...chosen], doubtful: [...doubtful].filter((prefix) => !chosen.has(prefix)) };
}

export function isDeclared(schema: Schema, prefix: string): boolean {
  return allSubjects(schema).some((subject) => subject.prefix === prefix);
}

export function ambiguousKeys(live: readonly string[]): ConfigurationException {
  if (live.includes('')) {
    return ambiguous(
      'This id also has a key with no prefix, which these classes do not use',
      'unprefixed: true or false',
    );
  }
  return ambiguous(`This id also has keys under ${live.map((prefix) => `"${prefix}"`).join(', ')}`);
}

export function anothersKey(prefix: string): ConfigurationException {
  return new ConfigurationException(
    ErrorCode.AmbiguousErasure,
    `With ${prefix === '' ? 'no prefix' : `the prefix "${prefix}"`}, this id spells a key that was made for another ` +
      `prefix and id. That may be another person's, so nothing was done. Pass the id without its prefix and with ` +
      `of: TheClass, or call deleteKey if you mean that very key.`,
  );
}

function ambiguous(problem: string, fix = 'of: TheClass, or prefixes: [...]'): ConfigurationException {
  return new ConfigurationException(
    ErrorCode.AmbiguousErasure,
    `${problem}. That may be the same person or another, so nothing was done. Say which keys are meant with ${fix}.`,
  );
}

function allSubjects(schema: Schema): DeclaredSubject[] {
  return schema.declarations
    .filter((declaration) => declaration.kind === 'DataSubjectId')
    .map(({ property, group = '', prefix = '' }) => ({ property, group, prefix }));
}

function subjectsOf(schema: Schema, type: Class, groups: readonly string[] | undefined): DeclaredSubject[] {
  const plan = schema.planOf(type);
  const subjects = plan ? subjectRulesOf(plan) : [];
  if (subjects.length === 0)
    throw invalidOption(`The option "of" names ${type?.name}, which has no @DataSubjectId.`);
  const prefixesOf = (name: string): string =>
    JSON.stringify(
      [...new Set(subjects.filter(({ property }) => property === name).map(({ prefix }) => prefix))].sort(),
    );
  if (!groups && new Set(subjects.map(({ property }) => prefixesOf(property))).size > 1) {
    throw ambiguous(`${type.name} has several ids with different prefixes`, 'groups or prefixes');
  }
  return subjects;
}

function inGroups(subjects: DeclaredSubject[], groups: readonly string[] | undefined): DeclaredSubject[] {
  const unknown = groups?.find((name) => !subjects.some(({ group }) => group === name));
  if (unknown !== undefined)
    throw invalidOption(`No @DataSubjectId here has the group "${unknown}". Check its spelling.`);
  return subjects.filter(({ group }) => groups?.includes(group) ?? true);
}
