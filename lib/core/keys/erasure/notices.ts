import type { AnyLedgerRecord } from '../ledger/ledger-record';
import type { KeyLayout } from '../state/key-layout';
import type { SealedKeyIds } from '../state/sealed-key-ids';
import type { Staleness } from '../state/staleness';
import { readSoundRecords } from '../store/damage';
import type { KeyRecord } from '../store/key-record';
import type { StoreClient } from '../store/store-client';
import type { ErasureNotice, ErasureReceipt } from './receipt';

interface Parts {
  readonly client: StoreClient;
  readonly layout: KeyLayout;
  readonly staleness: Staleness;
  readonly keyIds: SealedKeyIds;
}

export function receiptOf(
  { layout: { keepsHistory }, staleness }: Parts,
  record: AnyLedgerRecord,
  prefixes?: readonly string[],
): Omit<ErasureReceipt, 'indexesCleared'> {
  const { sequence, hash } = keepsHistory ? record : { sequence: 0, hash: '' };
  const isExpiry = record.kind === 'expiry';
  const prefixAt = (index: number): { prefix?: string } | undefined =>
    prefixes && { prefix: prefixes[index] };
  const retained = record.keys.flatMap((key, index) =>
    (key.retained ?? []).map((until) => ({ ...prefixAt(index), until })),
  );
  return {
    keys: record.keys.map(({ digest, outcome = isExpiry ? 'destroyed' : 'already-erased' }, index) => ({
      ...prefixAt(index),
      ...(keepsHistory && { digest }),
      outcome,
    })),
    erasedAt: record.at,
    effectiveBy: new Date(Date.now() + staleness.largestMs).toISOString(),
    ...(record.reason !== undefined && { reason: record.reason }),
    ...(retained.length > 0 && { retained }),
    ...(isExpiry && { expired: record.keys.map(({ until }) => ({ until: until as string })) }),
    sequence,
    hash,
  };
}

/** For a change that no caller on this instance asked for. The ids are those that the key records still hold. */
export function noticeOf(
  parts: Parts,
  entry: AnyLedgerRecord,
  records: ReadonlyMap<string, KeyRecord>,
): ErasureNotice {
  const named = entry.keys.flatMap(({ digest }) => {
    const record = records.get(digest);
    const keyId = record && parts.keyIds.open(record);
    return keyId === undefined ? [] : { keyId, prefixLength: record?.sealedPrefixLength };
  });
  const split = named.filter(({ prefixLength }) => prefixLength !== undefined);
  const isWhole = split.length === entry.keys.length;
  const prefixes = isWhole ? split.map(({ keyId, prefixLength }) => keyId.slice(0, prefixLength)) : undefined;
  return {
    subjectId: split.at(0)?.keyId.slice(split[0].prefixLength),
    keyIds: named.map(({ keyId }) => keyId),
    receipt: { ...receiptOf(parts, entry, prefixes), indexesCleared: false },
  };
}

export async function readNotices(
  parts: Parts,
  entries: readonly AnyLedgerRecord[],
): Promise<ErasureNotice[]> {
  const addresses = new Set(entries.flatMap(({ keys }) => keys.map(({ digest }) => digest)));
  const records = await readSoundRecords(parts.client, [...addresses], new Map());
  return entries.map((entry) => noticeOf(parts, entry, records));
}
