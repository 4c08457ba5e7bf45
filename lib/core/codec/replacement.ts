import { describeCiphertext } from './formats/recognize';
import { Pacer } from '../../support/pacer';
import type { Layer } from '../schema/plan';
import type { PersonalValue } from './personal-value';
import { includesGroup } from '../schema/subjects';
import { payloadOf } from './payloads';
import type { Settings } from './settings';

export async function replaceValues(values: readonly PersonalValue[], settings: Settings): Promise<void> {
  const pacer = new Pacer();
  for (const value of values) {
    value.value = replacementOf(value, settings);
    value.isStored = false;
    if (pacer.isDue()) await pacer.pause();
  }
}

/** What a value, clear or encrypted, would read as after erasure. It uses no key. */
export function replacementOf(value: PersonalValue, { groups, replacer, serializer }: Settings): unknown {
  const { rule } = value;
  const layer = rule.layers.findLast(({ group }) => includesGroup(groups, group)) as Layer;
  let about = value.canHoldCiphertext
    ? describeCiphertext(value.value, rule.storage !== undefined)
    : undefined;
  if (!about) {
    about = payloadOf(value, serializer);
    about.partial = replacer.partialOf(rule, layer, about, value.value);
  }
  return replacer.replacementOf(rule, layer, about);
}
