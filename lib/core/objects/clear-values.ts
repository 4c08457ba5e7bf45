import type { Class } from '../../support/values';
import { describeCiphertext } from '../codec/formats/recognize';
import type { PersonalValue } from '../codec/personal-value';
import type { Schema } from '../schema/schema';
import type { Groups } from '../schema/subjects';
import { Walk } from './walk/walk';

/** A finished walk over every decorated value anywhere in the target. It needs no subject and no key. */
export function searchedWalk(schema: Schema, target: unknown, groups: Groups, type?: Class): Walk {
  const walk = new Walk(schema, { purpose: 'replace', groups, search: true });
  walk.addTarget(target, type, undefined);
  return walk.finishNow();
}

export function personalValuesIn(
  schema: Schema,
  target: unknown,
  groups: Groups,
  type?: Class,
): PersonalValue[] {
  return searchedWalk(schema, target, groups, type).values;
}

/** True unless the value is a well-formed ciphertext. */
export function isClear({ canHoldCiphertext, value, rule }: PersonalValue): boolean {
  return !canHoldCiphertext || !describeCiphertext(value, rule.storage !== undefined);
}
