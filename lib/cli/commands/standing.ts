// The commands that show or change where people stand: status, schedule, cancel, hold, release, restrict, unrestrict.

import { type EraseOptions, type KeyService, SubjectErasedException, type SubjectStatus } from '../../core';
import { chooseSubjects, located, type SubjectFlags } from '../subjects';
import { count, type Terminal } from '../terminal';
import type { Workspace } from '../workspace';

export interface StandingFlags extends SubjectFlags {
  reason?: string;
}

/** What a command does to one subject. */
export interface Change {
  apply(keys: KeyService, id: string, options: EraseOptions): Promise<SubjectStatus>;
  /** For a command that takes something back: what to say if there was no such thing. */
  missed?(before: SubjectStatus, after: SubjectStatus): string | false;
}

interface Outcome extends SubjectStatus {
  readonly position: number;
  readonly problem?: string;
}

export const status: Change = { apply: (keys, id, options) => keys.statusOf(id, options) };

export const schedule = (at: Date): Change => ({
  apply: (keys, id, options) => keys.scheduleErasure(id, { ...options, at }),
});

export const cancel: Change = {
  apply: (keys, id, options) => keys.cancelErasure(id, options),
  missed: ({ erasureAt }) => !erasureAt && 'No erasure was scheduled.',
};

export const hold = (reason: string, until: Date | undefined): Change => ({
  apply: (keys, id, options) => keys.hold(id, { ...options, reason, until }),
});

export const release = (reason: string): Change => ({
  apply: (keys, id, options) => keys.release(id, { ...options, reason }),
  missed: (before, after) => after.holds.length >= before.holds.length && 'No hold had this reason.',
});

export const restrict: Change = { apply: (keys, id, options) => keys.restrict(id, options) };

export const unrestrict: Change = {
  apply: (keys, id, options) => keys.unrestrict(id, options),
  missed: ({ state }) => state !== 'restricted' && 'There was no restriction.',
};

/** Resolves to false if a subject was not as expected, which most likely means a mistyped id or reason. */
export async function changeStanding(
  workspace: Workspace,
  terminal: Terminal,
  ids: string[],
  flags: StandingFlags,
  change: Change,
): Promise<boolean> {
  const { keys } = workspace;
  const { subjects, options, place } = await chooseSubjects(workspace, terminal, ids, flags);
  const outcomeFor = async (id: string): Promise<Omit<Outcome, 'position'>> => {
    const before = change.missed && (await keys.statusOf(id, options));
    let after: SubjectStatus;
    try {
      after = await change.apply(keys, id, { ...options, reason: flags.reason });
    } catch (error) {
      // One who is erased already must not keep the rest of a list from being held.
      if (!(error instanceof SubjectErasedException)) throw error;
      return { ...(await keys.statusOf(id, options)), problem: 'It is too late: the keys are destroyed.' };
    }
    return { ...after, problem: (before && change.missed?.(before, after)) || undefined };
  };
  const outcomes: Outcome[] = [];
  try {
    for (const { id, line } of subjects) {
      terminal.signal.throwIfAborted();
      const outcome = await outcomeFor(id).catch((error: unknown) => {
        throw located(error, `${place} ${line}`);
      });
      outcomes.push({ position: line, ...outcome });
      terminal.progress('Subjects', outcomes.length, subjects.length);
    }
  } finally {
    const remaining = subjects.length - outcomes.length;
    if (outcomes.length > 0)
      terminal.result({ subjects: outcomes, remaining }, describeAll(outcomes, remaining, place));
  }
  return outcomes.every(({ problem }) => !problem);
}

function describeAll(outcomes: readonly Outcome[], remaining: number, place: string): string {
  const lines = outcomes.map((outcome) => `${place} ${outcome.position}: ${describe(outcome)}`);
  if (remaining > 0)
    lines.push(`Stopped with ${count(remaining, 'subject')} left. Running it again is safe.`);
  return lines.join('\n');
}

function describe({ state, erasureAt, holds, retainedUntil, problem }: Outcome): string {
  const parts = [
    state === 'none' ? 'has no key, so check the id and its prefix' : state,
    erasureAt && `to be erased from ${erasureAt.toISOString()}`,
    ...holds.map(
      ({ reason, until }) =>
        `held for ${JSON.stringify(reason)}${until ? ` until ${until.toISOString()}` : ''}`,
    ),
    retainedUntil && `some values are retained until ${retainedUntil.toISOString()}`,
  ];
  return `${parts.filter(Boolean).join('; ')}.${problem ? ` ${problem}` : ''}`;
}
