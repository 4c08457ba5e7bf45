import { type Class, toArray } from '../../../support/values';
import { ConfigurationException, ErrorCode } from '../../exceptions';
import { invalidOption, textList } from '../../options';
import { formerPrefixesOf } from '../../schema/adoption-rules';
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
  /** What the chosen ones were before, by `previously`. They are acted on too. */
  readonly former: readonly string[];
  readonly doubtful: readonly string[];
}

interface DeclaredSubject {
  readonly property: string;
  readonly group: string;
  readonly prefix: string;
  readonly formerPrefixes: readonly string[];
}

/** A prefix may split one person's data or keep two people apart, and only the caller knows which. */
export function choosePrefixes(schema: Schema, options: SubjectKeyOptions): PrefixChoice {
  const groups = textList('groups', options.groups);
  const prefixes = textList('prefixes', options.prefixes);
  const types = toArray(options.of);
  const chosen = new Set(prefixes);
  const doubtful = new Set<string>();
  const named = types.flatMap((type) => subjectsOf(schema, type, groups));
  if (types.length > 0) {
    for (const { prefix } of inGroups(named, groups)) chosen.add(prefix);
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
    // A call that was written before the one prefix came still means the same person.
    const heirs = prefixes || isDeclared(schema, '') ? [] : heirsOf(schema, '');
    if (heirs.length === 1) chosen.add(heirs[0]);
  }
  if (options.unprefixed === true) chosen.add('');
  if (options.unprefixed === false) [chosen, doubtful].forEach((set) => set.delete(''));
  if (chosen.size === 0)
    throw invalidOption('These options select no key. Name a class, a prefix or a group.');
  const others = allSubjects(schema).filter(({ prefix }) => types.length === 0 || prefixes?.includes(prefix));
  const former = [...named, ...others]
    .filter(({ prefix, group }) => chosen.has(prefix) && (groups?.includes(group) ?? true))
    .flatMap(({ formerPrefixes }) => formerPrefixes)
    .filter((prefix) => !chosen.has(prefix) && (prefix !== '' || options.unprefixed !== false));
  return {
    chosen: [...chosen],
    former: [...new Set(former)],
    doubtful: [...doubtful].filter((prefix) => !chosen.has(prefix) && !former.includes(prefix)),
  };
}

/** The prefixes that name this one as an earlier prefix of theirs. */
export function heirsOf(schema: Schema, former: string): string[] {
  const moved = allSubjects(schema).filter(({ formerPrefixes }) => formerPrefixes.includes(former));
  return [...new Set(moved.map(({ prefix }) => prefix))];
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

export function ambiguousRows(prefixes: readonly string[]): ConfigurationException {
  const fix = prefixes.includes('') ? 'unprefixed: true or false' : undefined;
  const list = prefixes.map((prefix) => `"${prefix}"`).join(', ');
  return ambiguous(
    `This id also has rows that are not encrypted yet, whose keys would be under ${list}`,
    fix,
  );
}

export function sharedFormerKey(prefix: string): ConfigurationException {
  return new ConfigurationException(
    ErrorCode.AmbiguousErasure,
    `This id's key under the earlier prefix "${prefix}" also protects rows of another entity. Those may be another ` +
      `person's, so nothing was done. Give that entity a prefix of its own and run the backfill, or ` +
      `${prefix === '' ? 'say whether that key is meant with unprefixed: true or false' : 'name the prefix in prefixes if it is meant'}.`,
  );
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
    .map((declaration) => {
      const { property, group = '', prefix = '' } = declaration;
      return { property, group, prefix, formerPrefixes: formerPrefixesOf(declaration) };
    });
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
