import { describeCiphertext } from '../codec/formats/recognize';
import type { Class } from '../../support/values';
import type { PersonalValue } from '../codec/personal-value';
import type { Groups } from '../schema/subjects';
import { Walk } from './walk/walk';

/** A finished walk over every decorated value anywhere in the target. It needs no subject and no key. */
export function searchedWalk(target: unknown, groups: Groups, type?: Class): Walk {
  const walk = new Walk({ purpose: 'replace', groups, search: true });
  walk.addTarget(target, type, undefined);
  return walk.finishNow();
}

export function personalValuesIn(target: unknown, groups: Groups, type?: Class): PersonalValue[] {
  return searchedWalk(target, groups, type).values;
}

/** True unless the value is a well-formed ciphertext. */
export function isClear({ canHoldCiphertext, value, rule }: PersonalValue): boolean {
  return !canHoldCiphertext || !describeCiphertext(value, rule.storage !== undefined);
}

/** The `Class.property` of each clear value anywhere in the target. */
export function clearFieldsIn(target: unknown, groups: Groups, type?: Class): string[] {
  const clear = personalValuesIn(target, groups, type).filter(isClear);
  return [...new Set(clear.map(({ rule }) => rule.label))];
}
