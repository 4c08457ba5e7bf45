/** Stops every erasure of a subject. Times are in milliseconds since 1970. */
export interface Hold {
  readonly reason: string;
  readonly until?: number;
}

export interface ScheduledErasure {
  readonly at: number;
  readonly reason?: string;
}

/** In a store with no commit, a sweep leaves this in the row, so that another sweep can write its ledger record. */
export interface SweepMark {
  /** The ledger record comes after this one. */
  readonly after: number;
  /** How many generations it lists as destroyed, at least. */
  readonly destroyed: number;
  /** The erasure that was carried out. */
  readonly erasure?: ScheduledErasure;
  readonly wasKeyless?: true;
  /** The latest end date among the keys that expired. */
  readonly endedAt?: number;
}

/** What a key record says besides its keys. A record that has it is of version 2. */
export interface Standing {
  /** The subject has had no key yet, so the record is no tombstone. */
  readonly isKeyless?: true;
  readonly erasure?: ScheduledErasure;
  /** The addresses of the other keys that the last cancellation covered. */
  readonly cancelledWith?: readonly string[];
  readonly isRestricted?: true;
  readonly holds?: readonly Hold[];
  /** When the erasure, the restriction and each hold last changed, so that a replay never undoes a later change. */
  readonly changedAt?: Readonly<Record<string, number>>;
  readonly swept?: { readonly erasure?: SweepMark; readonly expiry?: SweepMark };
}

export function holdsAt(standing: Standing | undefined, now: number): readonly Hold[] {
  return standing?.holds?.filter(({ until = Infinity }) => until > now) ?? [];
}

/** A hold or a date that cannot be read must fail the record, since passing over it could destroy keys. */
export function isStanding(value: unknown): value is Standing {
  if (typeof value !== 'object' || value === null) return false;
  const { erasure, holds = [], changedAt = {}, cancelledWith = [] } = value as Standing;
  const isHold = (hold: Partial<Hold> | null): boolean =>
    typeof hold?.reason === 'string' && (hold.until === undefined || Number.isSafeInteger(hold.until));
  return (
    (erasure === undefined || Number.isSafeInteger(erasure?.at)) &&
    Array.isArray(holds) &&
    holds.every(isHold) &&
    Array.isArray(cancelledWith) &&
    Object.values(changedAt ?? [NaN]).every(Number.isSafeInteger)
  );
}
