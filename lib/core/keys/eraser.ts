import { performance } from 'node:perf_hooks';
import { erasureChannel } from '../diagnostics';
import type { EngineRuntime } from './engine-runtime';
import { receiptOf } from './erasure/notices';
import type { ErasureReceipt } from './erasure/receipt';
import { withoutIds } from './reason';
import type { SealedKeyId } from './store/key-record';
import type { SubjectKeys } from './subject-key-ids';

export interface ErasureRequest {
  readonly keyIds: readonly string[];
  /** Absent if the caller gave whole key ids. */
  readonly subject?: SubjectKeys;
  readonly subjectId?: string;
  readonly reason?: string;
}

/** One erasure from start to end: destroy, record, clear the indexes, tell the listeners. */
export async function erase(
  keys: EngineRuntime,
  { keyIds, subject, subjectId, reason }: ErasureRequest,
): Promise<ErasureReceipt> {
  const started = performance.now();
  const storedReason = withoutIds(reason, subjectId === undefined ? keyIds : [subjectId]);
  await keys.open();
  await subject?.confirm();
  if (!keys.listeners.isEmpty) await keys.listeners.register();
  const prefixes = subject && [...subject.chosen.keys()];
  const targets = keyIds.map((keyId, index) => {
    const address = keys.header.addressOf(keyId);
    const prefixLength = prefixes?.[index].length;
    const sealKeyId = (hasOne: boolean): SealedKeyId | undefined =>
      hasOne || keys.indexes.needsKeyIds || keys.listenerNames.all.length > 0
        ? keys.keyIds.seal(keyId, address, prefixLength)
        : undefined;
    return { address, prefixLength, sealKeyId };
  });
  const record = await keys.lifecycle.erase(targets, storedReason, subject?.guard);
  const pending = receiptOf(keys, record, prefixes);
  const destroyedKeys = record.keys.filter(({ outcome }) => outcome === 'destroyed').length;
  erasureChannel.publish({ destroyedKeys, durationMs: performance.now() - started });
  const receipt = { ...pending, indexesCleared: await keys.indexes.afterErasure(keyIds, record.sequence) };
  await keys.hooks.notify({ subjectId, keyIds, receipt });
  return receipt;
}
