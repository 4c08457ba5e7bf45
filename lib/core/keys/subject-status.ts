import { isTombstone, type KeyRecord } from './store/key-record';
import { holdsAt } from './store/standing';

/** A hold that is in force. */
export interface SubjectHold {
  readonly reason: string;
  /** When it ends by itself. */
  readonly until?: Date;
}

/** Where a person stands. With several keys, it is the state of those that are not erased. */
export interface SubjectStatus {
  /** `'none'` means that no personal data was ever written. */
  readonly state: 'none' | 'active' | 'restricted' | 'erased';
  /** When a scheduled erasure is due. */
  readonly erasureAt?: Date;
  readonly holds: readonly SubjectHold[];
  /** When the last of the values that outlived an erasure is due to go. */
  readonly retainedUntil?: Date;
}

export function statusOf(found: readonly (KeyRecord | undefined)[], now: number): SubjectStatus {
  const records = found.filter((record) => record !== undefined);
  const ends = new Map<string, number>();
  for (const { reason, until = Infinity } of records.flatMap(({ standing }) => holdsAt(standing, now)))
    ends.set(reason, Math.max(until, ends.get(reason) ?? until));
  const erasures = records.flatMap(({ standing }) => standing?.erasure?.at ?? []);
  const retained = records.flatMap(({ keys }) =>
    keys.flatMap((key) => (key.isRetained ? (key.until ?? []) : [])),
  );
  return {
    state: stateOf(records),
    ...(erasures.length > 0 && { erasureAt: new Date(Math.min(...erasures)) }),
    holds: [...ends].map(([reason, until]) => ({
      reason,
      ...(until < Infinity && { until: new Date(until) }),
    })),
    ...(retained.length > 0 && { retainedUntil: new Date(Math.max(...retained)) }),
  };
}

function stateOf(records: readonly KeyRecord[]): SubjectStatus['state'] {
  if (records.some(({ standing }) => standing?.isRestricted)) return 'restricted';
  if (records.some((record) => !isTombstone(record) && !record.standing?.isKeyless)) return 'active';
  return records.some(isTombstone) ? 'erased' : 'none';
}
