import type { KeyRing } from '../keys/cache/key-ring';
import type { RetentionTerm } from '../keys/store/key-record';
import { endOf, type Retention, timeOf } from '../schema/retention';
import type { PersonalValue, RetentionEnds } from './personal-value';

// A retention key is one more generation of its subject's key. A ciphertext names it as it names any other, so only
// writing needs a date.

/** The term under which a layer of the value is written, if it has a retention. Throws if its date is missing. */
export function termOf(value: PersonalValue, layer: number, now: Date): RetentionTerm | undefined {
  const { rule, ends } = value;
  const { retention } = rule.layers[layer];
  if (!retention) return undefined;
  const until =
    retention.from === undefined
      ? (ends?.get(rule.layers[layer]) ?? endOf(retention, now, rule.label))
      : endOf(retention, startOf(value, retention), rule.label);
  return { until, overridesErasure: retention.overridesErasure };
}

/** Whether a stored layer's term is what the decorator and the value's date now call for. */
export function hasDeclaredTerm(
  value: PersonalValue,
  layer: number,
  stored: RetentionTerm | undefined,
): boolean {
  const { retention } = value.rule.layers[layer];
  if (!retention || !stored) return !retention && !stored;
  if (stored.overridesErasure !== retention.overridesErasure) return false;
  const start = startOf(value, retention);
  return timeOf(start) === undefined || stored.until === endOf(retention, start, value.rule.label);
}

/** The keys that have outlived the subject's erasure, and that this layer of the value may be stored under. */
export function retainedKeysFor(value: PersonalValue, layer: number, ring: KeyRing): KeyRing['allKeys'] {
  return ring.allKeys.filter(
    ({ generation }) => ring.isRetained(generation) && hasDeclaredTerm(value, layer, ring.termOf(generation)),
  );
}

/** The ends that decryption found in the values of one cell, which were written together. */
export function endsOf(values: readonly PersonalValue[]): RetentionEnds | undefined {
  const ends = values.flatMap((value) => (value.ends ? [...value.ends] : []));
  return ends.length > 0 ? new Map(ends) : undefined;
}

function startOf({ dates }: PersonalValue, { from, exposedFrom }: Retention): unknown {
  return from === undefined ? undefined : (dates?.[from] ?? dates?.[exposedFrom ?? from]);
}
