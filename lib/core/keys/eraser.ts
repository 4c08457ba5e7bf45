import { performance } from 'node:perf_hooks';
import { erasureChannel } from '../diagnostics';
import { invalidOption } from '../options';
import type { EngineRuntime } from './engine-runtime';
import type { ErasureReceipt } from './erasure/receipt';
import type { LedgerRecord } from './ledger/ledger-record';
import type { ErasureGuard } from './state/key-lifecycle';
import type { SubjectKeys } from './subject-key-ids';

const LONGEST_REASON = 1000;
/** Shorter ids turn up in any text by chance. */
const SHORTEST_ID_TO_HIDE = 5;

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
  const prefixes = subject && [...subject.chosen.keys()];
  const targets = keyIds.map((keyId, index) => {
    const address = keys.header.addressOf(keyId);
    const sealKeyId = (): string | undefined => keys.indexes.sealedKeyIdFor(keyId, address);
    return { address, prefixLength: prefixes?.[index].length, sealKeyId };
  });
  const record = await keys.lifecycle.erase(targets, storedReason, subject && guardOf(keys, subject));
  const pending = receiptOf(keys, record, prefixes);
  const destroyedKeys = record.keys.filter(({ outcome }) => outcome === 'destroyed').length;
  erasureChannel.publish({ destroyedKeys, durationMs: performance.now() - started });
  const receipt = { ...pending, indexesCleared: await keys.indexes.afterErasure(keyIds, record.sequence) };
  await keys.hooks.notify({ subjectId, keyIds, receipt });
  return receipt;
}

export function receiptOf(
  { layout: { keepsHistory }, staleness }: EngineRuntime,
  record: LedgerRecord,
  prefixes?: readonly string[],
): Omit<ErasureReceipt, 'indexesCleared'> {
  const { sequence, hash } = keepsHistory ? record : { sequence: 0, hash: '' };
  return {
    keys: record.keys.map(({ digest, outcome = 'already-erased' }, index) => ({
      ...(prefixes && { prefix: prefixes[index] }),
      ...(keepsHistory && { digest }),
      outcome,
    })),
    erasedAt: record.at,
    effectiveBy: new Date(Date.now() + staleness.largestMs).toISOString(),
    ...(record.reason !== undefined && { reason: record.reason }),
    sequence,
    hash,
  };
}

/** The guard sees the very records that the erasure replaces, so no key can be made between the two. */
function guardOf({ header }: EngineRuntime, subject: SubjectKeys): ErasureGuard {
  return {
    addresses: subject.keyIds.map((keyId) => header.addressOf(keyId)),
    check: (records) => subject.requireClear((keyId) => records.get(header.addressOf(keyId))),
  };
}

/** The reason is kept for ever, so it must not name the person. */
function withoutIds(reason: string | undefined, ids: readonly string[]): string | undefined {
  if (reason === undefined) return undefined;
  if (typeof reason !== 'string' || reason.length > LONGEST_REASON) {
    throw invalidOption(`The reason must be a string of at most ${LONGEST_REASON} characters.`);
  }
  return ids
    .filter((id) => id.length >= SHORTEST_ID_TO_HIDE)
    .reduce(
      (text, id) => text.replace(new RegExp(id.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&'), 'gi'), '[subject]'),
      reason,
    );
}
