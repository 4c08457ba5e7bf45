import { hash } from 'node:crypto';
import type { Standing } from '../store/standing';

export const STANDING_KINDS = [
  'schedule',
  'cancellation',
  'restriction',
  'unrestriction',
  'hold',
  'release',
] as const;

/** A change to a subject's standing, as it is asked for. */
export interface StandingChange {
  readonly kind: (typeof STANDING_KINDS)[number];
  /** It names a hold. */
  readonly reason?: string;
  /** When the erasure is due, or when the hold ends. */
  readonly until?: number;
}

export interface StandingEvent extends StandingChange {
  /** Of two changes to the same thing, the later one stands. */
  readonly changedAt: number;
  readonly cancelledWith?: readonly string[];
}

export function isStandingKind(kind: string): kind is StandingChange['kind'] {
  return (STANDING_KINDS as readonly string[]).includes(kind);
}

export function lastChangeOf(standing: Standing | undefined, change: StandingChange): number {
  return standing?.changedAt?.[topicOf(change)] ?? 0;
}

/** Whether the change takes something back that the subject does not have. */
export function findsNothingToUndo(
  standing: Standing | undefined,
  { kind, reason }: StandingChange,
): boolean {
  if (kind === 'cancellation') return !standing?.erasure;
  if (kind === 'unrestriction') return !standing?.isRestricted;
  return kind === 'release' && !standing?.holds?.some((hold) => hold.reason === reason);
}

export function standingAfter(standing: Standing | undefined, event: StandingEvent): Standing {
  const changedAt = { ...standing?.changedAt, [topicOf(event)]: event.changedAt };
  return { ...standing, ...effectOf(standing, event), changedAt };
}

function effectOf(standing: Standing | undefined, event: StandingEvent): Standing {
  const { reason, until, cancelledWith } = event;
  const otherHolds = standing?.holds?.filter((hold) => hold.reason !== reason) ?? [];
  switch (event.kind) {
    case 'schedule':
      return { erasure: { at: until as number, reason }, cancelledWith: undefined };
    case 'cancellation':
      return { erasure: undefined, cancelledWith };
    case 'restriction':
      return { isRestricted: true };
    case 'unrestriction':
      return { isRestricted: undefined };
    case 'hold':
      return { holds: [...otherHolds, { reason: reason as string, until }] };
    case 'release':
      return { holds: otherHolds.length > 0 ? otherHolds : undefined };
  }
}

function topicOf({ kind, reason = '' }: StandingChange): string {
  if (kind === 'schedule' || kind === 'cancellation') return 'erasure';
  if (kind === 'restriction' || kind === 'unrestriction') return 'restriction';
  return `hold:${hash('sha256', reason).slice(0, 16)}`;
}
