import { isPlainObject } from '../../support/values';
import type { DataDeclaration, Declaration, SubjectDeclaration } from './declarations';

/** What is wrong with the options `rollout` and `previously`, if anything. */
export function adoptionProblem(
  declaration: Declaration,
  others: readonly Declaration[],
): string | undefined {
  return declaration.kind === 'DataSubjectId'
    ? previouslyProblem(declaration)
    : rolloutProblem(declaration, others);
}

/** The prefixes that the subject's keys had before its present one. */
export function formerPrefixesOf({ previously, prefix = '' }: SubjectDeclaration): string[] {
  // Erasure also asks about declarations that have not been checked.
  const prefixes = Array.isArray(previously) ? previously.filter(isFormerKey).map((key) => key.prefix) : [];
  return [...new Set(prefixes)].filter((former) => former !== prefix);
}

function isFormerKey(entry: unknown): entry is { prefix: string } {
  return isPlainObject(entry) && typeof entry.prefix === 'string' && Object.keys(entry).length === 1;
}

function previouslyProblem({ previously = [] }: SubjectDeclaration): string | undefined {
  if (Array.isArray(previously) && previously.every(isFormerKey)) return undefined;
  return `previously must be a list of earlier prefixes, such as [{ prefix: '' }].`;
}

function rolloutProblem(declaration: DataDeclaration, others: readonly Declaration[]): string | undefined {
  const { rollout, reencrypt, property } = declaration;
  if (rollout === undefined) return undefined;
  if (rollout !== 'prepare' && rollout !== 'migrate') return `rollout must be 'prepare' or 'migrate'.`;
  const siblings = others.filter(
    (other): other is DataDeclaration => other.kind !== 'DataSubjectId' && other.property === property,
  );
  if (siblings.some((other) => other.rollout !== undefined && other.rollout !== rollout))
    return 'its decorators name different steps of a rollout. Give them the same one.';
  // 'prepare' would otherwise store in the clear what the inner decorator already encrypts.
  if (reencrypt && siblings.some((other) => !other.reencrypt && other.rollout === undefined))
    return 'rollout is for a column that is not encrypted yet, and a new layer needs none. Remove it, or put it on the inner @PersonalData.';
  return undefined;
}
