import { describeCiphertext } from '../formats/recognize';
import type { Class } from '../objects';
import type { Groups } from '../walk/subjects';
import { Walk } from '../walk/walk';

/** The `Class.property` of each decorated value anywhere in the target that is not a well-formed ciphertext. */
export function clearFieldsIn(target: unknown, groups: Groups, type?: Class): string[] {
  const walk = new Walk({ purpose: 'replace', groups, search: true });
  walk.addTarget(target, type, undefined);
  const clear = walk
    .finishNow()
    .values.filter(
      ({ canHoldCiphertext, value, rule }) =>
        !canHoldCiphertext || !describeCiphertext(value, rule.storage !== undefined),
    );
  return [...new Set(clear.map(({ rule }) => rule.label))];
}
