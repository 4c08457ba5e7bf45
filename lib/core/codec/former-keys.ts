import type { KeySession } from '../keys/cache/key-session';
import type { EngineRuntime } from '../keys/engine-runtime';
import { erase } from '../keys/eraser';
import type { PersonalValue } from './personal-value';

const NONE: readonly string[] = [];
const CARRIED_OVER = 'Erased under an earlier prefix';

/** The key ids that a layer had under the prefixes in `previously`. */
export function formerKeyIdsAt({ formerKeyIds }: PersonalValue, layer: number): readonly string[] {
  return formerKeyIds?.[layer] ?? NONE;
}

export function needFormerKeys(keys: KeySession, { formerKeyIds }: PersonalValue): void {
  for (const keyId of formerKeyIds?.flat() ?? NONE) keys.need(keyId, false);
}

/** Whether the store holds a tombstone for the key id. */
export function isDestroyed(keys: KeySession, keyId: string | undefined): boolean {
  const ring = keys.ringOf(keyId);
  return ring !== undefined && keys.layout.access(ring, 'read') === 'erased';
}

/** Whether the layer's subject was erased before its prefix changed, and has had no key since. */
export function wasErasedEarlier(keys: KeySession, value: PersonalValue, layer: number): boolean {
  return (
    keys.ringOf(value.keyIds[layer]) === undefined &&
    formerKeyIdsAt(value, layer).some((keyId) => isDestroyed(keys, keyId))
  );
}

/** A write would give such a subject a live key under the new prefix. So that key is erased first. */
export async function carryErasuresOver(
  keys: EngineRuntime,
  values: readonly PersonalValue[],
): Promise<void> {
  const session = await keys.beginSession();
  const layers = values.flatMap((value) =>
    value.keyIds.flatMap((keyId, layer) =>
      keyId !== undefined && formerKeyIdsAt(value, layer).length > 0 ? [{ value, layer, keyId }] : [],
    ),
  );
  for (const { keyId } of layers) session.need(keyId, false);
  await session.load();
  for (const { value, keyId } of layers) if (!session.ringOf(keyId)) needFormerKeys(session, value);
  await session.load();
  const due = layers.filter(({ value, layer }) => wasErasedEarlier(session, value, layer));
  const keyIds = new Set(due.map(({ keyId }) => keyId));
  await Promise.all([...keyIds].map((keyId) => erase(keys, { keyIds: [keyId], reason: CARRIED_OVER })));
}
