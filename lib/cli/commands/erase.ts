import { type ErasureReceipt, SubjectHeldException } from '../../core';
import { storeAccessOf } from '../../core/spi';
import { chunksOf } from '../../support/values';
import { chooseSubjects, isUnknown, located, type Subject, type SubjectFlags } from '../subjects';
import { count, type Terminal } from '../terminal';
import type { Workspace } from '../workspace';

const MOST_LINES_SHOWN = 20;
const ERASED_AT_ONCE = 100;

export interface EraseFlags extends SubjectFlags {
  reason?: string;
  yes?: boolean;
  dryRun?: boolean;
}

export async function erase(
  workspace: Workspace,
  terminal: Terminal,
  ids: string[],
  flags: EraseFlags,
): Promise<boolean> {
  const { subjects: plan, options, place } = await chooseSubjects(workspace, terminal, ids, flags);
  const hasRollout = await workspace.guard.hasRollout();
  const summary = describePlan(plan, place, hasRollout);
  if (flags.dryRun) {
    terminal.result({ subjects: plan.map(({ line, keys }) => ({ position: line, keys })) }, summary);
    return true;
  }
  terminal.note(summary);
  if (
    !flags.yes &&
    !(await terminal.confirm(`Erase ${count(plan.length, 'subject')}? This cannot be undone.`))
  ) {
    terminal.note('Nothing was erased.');
    return false;
  }
  const receipts: (ErasureReceipt & { position: number })[] = [];
  const held: { position: number; error: unknown }[] = [];
  // A store that commits erasures one at a time gains nothing from a queue of them.
  const atOnce = 'commitAll' in storeAccessOf(workspace.encrypter.engine).store ? ERASED_AT_ONCE : 1;
  try {
    for (const batch of chunksOf(plan, atOnce)) {
      terminal.signal.throwIfAborted();
      const outcomes = await Promise.allSettled(
        batch.map(async ({ id, line }) => ({
          position: line,
          ...(await workspace.keys.eraseSubject(id, { ...options, reason: flags.reason })),
        })),
      );
      receipts.push(...outcomes.flatMap((outcome) => (outcome.status === 'fulfilled' ? outcome.value : [])));
      for (const [at, outcome] of outcomes.entries()) {
        if (outcome.status === 'fulfilled') continue;
        // One person's hold is no reason to keep the others' data.
        if (!(outcome.reason instanceof SubjectHeldException)) throw outcome.reason;
        held.push({ position: batch[at].line, error: outcome.reason });
      }
      terminal.progress('Erasing', receipts.length, plan.length);
    }
  } finally {
    const positions = held.map(({ position }) => position);
    terminal.result(
      { receipts, remaining: plan.length - receipts.length, ...(held.length > 0 && { held: positions }) },
      describeOutcome(receipts, positions, plan, place, hasRollout),
    );
  }
  if (held.length > 0) throw located(held[0].error, `${place} ${held[0].position}`);
  return true;
}

function describePlan(plan: readonly Subject[], place: string, hasRollout: boolean): string {
  const words = { live: 'will be destroyed', erased: 'is already erased', none: 'does not exist' };
  const lines = plan.slice(0, MOST_LINES_SHOWN).map(({ line, keys }) => {
    const states = keys.map(
      ({ prefix, state, isHeld }) =>
        `the key${prefix && ` under "${prefix}"`} ${isHeld ? 'is on hold' : words[state]}`,
    );
    return `  ${place} ${line}: ${states.join('; ')}`;
  });
  if (plan.length > lines.length) lines.push(`  and ${plan.length - lines.length} more`);
  const live = plan
    .flatMap(({ keys }) => (keys.some(({ isHeld }) => isHeld) ? [] : keys))
    .filter(({ state }) => state === 'live').length;
  const unknown = plan.filter(({ keys }) => isUnknown(keys)).map(({ line }) => line);
  if (unknown.length > 0) {
    const places =
      unknown.slice(0, MOST_LINES_SHOWN).join(', ') + (unknown.length > MOST_LINES_SHOWN ? ', …' : '');
    const advice = hasRollout
      ? 'Their clear values will be erased all the same, since a rollout is under way. Check the spelling.'
      : 'If there is data for them, check the key store, the prefix and the spelling.';
    lines.push(
      `Warning: no key exists for ${count(unknown.length, 'id')} (${place} ${places}). ${advice} ` +
        'A spreadsheet drops leading zeros.',
    );
  }
  return [`${count(plan.length, 'subject')}, with ${count(live, 'key')} to destroy:`, ...lines].join('\n');
}

function describeOutcome(
  receipts: readonly (ErasureReceipt & { position: number })[],
  held: readonly number[],
  plan: readonly Subject[],
  place: string,
  hasRollout: boolean,
): string {
  const having = (outcome: string): number =>
    receipts.filter(({ keys }) => keys.some((key) => key.outcome === outcome)).length;
  const destroyed = having('destroyed');
  const keyless = receipts.filter(({ keys }) =>
    keys.every(({ outcome }) => outcome === 'never-existed'),
  ).length;
  const last = receipts.toSorted((a, b) => a.sequence - b.sequence).at(-1);
  const done = new Set([...receipts.map(({ position }) => position), ...held]);
  const retained = receipts.filter((receipt) => receipt.retained).length;
  const next = plan.find(({ line }) => !done.has(line));
  const already = `Already erased: ${receipts.length - destroyed - keyless}.`;
  return [
    hasRollout && keyless > 0
      ? `Erased the clear values, if there were any, of ${count(keyless, 'subject')} with no key. Erased with a key: ${destroyed}. ${already}`
      : `Erased ${count(destroyed, 'subject')}. ${already} Had no key: ${keyless}.`,
    retained > 0 && `Some values of ${count(retained, 'subject')} are retained. "status" says until when.`,
    held.length > 0 && `Not erased, because of a hold: ${place} ${held.join(', ')}.`,
    last?.hash && `The ledger ends at ${last.sequence}:${last.hash}. Keep that for "ledger verify --head".`,
    next &&
      `Stopped at ${place} ${next.line}, with ${plan.length - done.size} left. Running it again is safe.`,
  ]
    .filter(Boolean)
    .join('\n');
}
