import { isObject } from '../../support/values';
import { ConfigurationException, DataException, ErrorCode } from '../exceptions';
import { keyIdOf } from './key-id';
import type { SubjectRule, ValueRule } from './plan';
import type { Schema } from './schema';

/** The key id of each layer of a value. One may be missing if its layer is not being processed. */
export type KeyIds = readonly (string | undefined)[];

/** A key id runs prefix and id together, so this says for each layer where the prefix ends, if that is known. */
export type PrefixLengths = readonly (number | undefined)[];

/** For each layer, the key ids that its subject had under earlier prefixes. */
export type FormerKeyIds = readonly (readonly string[])[];

interface SubjectSource extends Pick<SubjectRule, 'group' | 'prefix' | 'label'> {
  /** True if the id is a whole key id, which may have any prefix in it. */
  readonly isKeyId?: boolean;
  readonly formerPrefixes?: readonly string[];
}

/** The groups to process, or `undefined` for all. */
export type Groups = ReadonlySet<string> | undefined;

export function includesGroup(groups: Groups, group: string): boolean {
  return groups === undefined || groups.has(group);
}

/** A subject in force at some place in an object graph, linked to those that were in force above it. */
export class Subject {
  private asKeyIds?: readonly [string] = undefined;
  private asPrefixLengths?: PrefixLengths = undefined;

  constructor(
    private readonly schema: Schema,
    readonly rule: SubjectSource,
    readonly id: unknown,
    readonly above: Subject | undefined,
  ) {}

  /** Worked out on demand, so that a subject with no personal values may be null. */
  get keyIds(): readonly [string] {
    if (this.asKeyIds) return this.asKeyIds;
    const { schema, id, rule } = this;
    if (isObject(id)) schema.requirePrefixOf(schema.planOfInstance(id)?.subjects ?? [], rule);
    return (this.asKeyIds = [keyIdOf(schema, id, rule.label, rule.prefix)]);
  }

  get formerKeyIds(): readonly string[] {
    const { schema, id, rule } = this;
    return (rule.formerPrefixes ?? []).map((prefix) => keyIdOf(schema, id, rule.label, prefix));
  }

  get prefixLengths(): PrefixLengths {
    return (this.asPrefixLengths ??= [this.rule.isKeyId ? undefined : this.rule.prefix.length]);
  }
}

function nearestSubject(subjects: Subject | undefined, group: string): Subject | undefined {
  let subject = subjects;
  while (subject && subject.rule.group !== group) subject = subject.above;
  return subject;
}

export function keyIdsOf(rule: ValueRule, subjects: Subject | undefined, groups: Groups): KeyIds {
  if (rule.layers.length === 1) return requireSubject(rule, subjects, rule.layers[0].group).keyIds;
  return rule.layers.map(({ group }) =>
    includesGroup(groups, group)
      ? requireSubject(rule, subjects, group).keyIds[0]
      : keyIdIfAny(subjects, group),
  );
}

export function prefixLengthsOf(
  { layers }: ValueRule,
  subjects: Subject | undefined,
): PrefixLengths | undefined {
  if (layers.length === 1) return nearestSubject(subjects, layers[0].group)?.prefixLengths;
  return layers.map(({ group }) => nearestSubject(subjects, group)?.prefixLengths[0]);
}

/** `undefined` unless a subject names earlier prefixes. */
export function formerKeyIdsOf(
  { layers }: ValueRule,
  subjects: Subject | undefined,
): FormerKeyIds | undefined {
  let moved = subjects;
  while (moved && !moved.rule.formerPrefixes?.length) moved = moved.above;
  if (!moved) return undefined;
  return layers.map(({ group }) =>
    keyIdIfAny(subjects, group) === undefined ? [] : (nearestSubject(subjects, group)?.formerKeyIds ?? []),
  );
}

export function keyIdIfAny(subjects: Subject | undefined, group: string): string | undefined {
  try {
    return nearestSubject(subjects, group)?.keyIds[0];
  } catch (error) {
    if (error instanceof DataException) return undefined;
    throw error;
  }
}

/** Equal for two places exactly when every group has the same key id in both. */
export function fingerprintOf(subjects: Subject | undefined): string {
  const groups = new Set<string>();
  for (let subject = subjects; subject; subject = subject.above) groups.add(subject.rule.group);
  return JSON.stringify([...groups].sort().map((group) => [group, keyIdIfAny(subjects, group)]));
}

function requireSubject(rule: ValueRule, subjects: Subject | undefined, group: string): Subject {
  const subject = nearestSubject(subjects, group);
  if (subject) return subject;
  const inGroup = group === '' ? '' : `{ group: '${group}' }`;
  throw new ConfigurationException(
    ErrorCode.NoSubjectDeclared,
    `${rule.label} has no subject. Add @DataSubjectId(${inGroup}) to this class or one above it, or pass ` +
      `${group === '' ? 'keyId' : 'keyIds'}.`,
  );
}
