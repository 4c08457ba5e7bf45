import type { KeySession } from '../keys/cache/key-session';
import type { PersonalValue } from './personal-value';
import { type Groups, includesGroup } from '../schema/subjects';

/** Tells the session which keys the value's layers in these groups use. */
export function needKeys(
  keys: KeySession,
  { rule, keyIds, prefixLengths }: PersonalValue,
  groups: Groups,
  isForWriting: boolean,
): void {
  for (let layer = 0; layer < keyIds.length; layer++) {
    const keyId = keyIds[layer];
    if (keyId !== undefined && includesGroup(groups, rule.layers[layer].group))
      keys.need(keyId, isForWriting, prefixLengths?.[layer]);
  }
}
