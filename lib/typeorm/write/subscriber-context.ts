// Follows which personal values the running subscribers have had in hand. Without subscribers, no context is made.

import { AsyncLocalStorage } from 'node:async_hooks';
import type { QueryRunner } from 'typeorm';
import { everythingIn } from '../../support/object-graph';
import { processWide } from '../../support/process-wide';
import { isObject } from '../../support/values';
import type { CallSubscribers, TransactionStep } from '../seam/hooks';
import { type GivenEntity, type Snapshot, Snapshots } from './given-entities';

/** One event, in all the work that its subscribers start. */
interface Call {
  readonly announced: readonly GivenEntity[];
  /** Weak, since a socket or a timer that a subscriber opens keeps its context for as long as it lives. */
  readonly collected: WeakRef<Snapshots>;
  readonly transaction?: WeakRef<Snapshots>;
}

const state = processWide('subscriber-calls', () => ({
  calls: new AsyncLocalStorage<readonly Call[]>(),
  transactions: new WeakMap<QueryRunner, Snapshots>(),
  /** For a subscriber that keeps the object itself, and writes it at any later time. */
  ever: undefined as WeakMap<object, GivenEntity> | undefined,
}));

/** Calls the subscribers of a write. */
export function whileAnnouncing(
  announced: readonly GivenEntity[],
  runner: QueryRunner | undefined,
  callSubscribers: CallSubscribers,
): void {
  for (const given of announced) (state.ever ??= new WeakMap()).set(given.object, given);
  const transaction = runner && state.transactions.get(runner)?.take(announced);
  run({ announced, transaction: transaction && new WeakRef(transaction) }, new Snapshots(), callSubscribers);
}

/** Calls the subscribers of a transaction. At its end they may write what they have gathered during it. */
export function duringTransactionStep(
  step: TransactionStep,
  runner: QueryRunner,
  callSubscribers: CallSubscribers,
): void {
  const collected = state.transactions.get(runner) ?? new Snapshots();
  // A transaction stays active when a nested one ends.
  if (!runner.isTransactionActive) state.transactions.delete(runner);
  else if (step === 'start') state.transactions.set(runner, collected);
  if (step === 'start') void callSubscribers();
  else run({ announced: [] }, collected, callSubscribers);
}

function run(call: Omit<Call, 'collected'>, collected: Snapshots, callSubscribers: CallSubscribers): void {
  const calls = [...(state.calls.getStore() ?? []), { ...call, collected: new WeakRef(collected) }];
  const pending = state.calls.run(calls, callSubscribers);
  if (pending.length === 0) return;
  // The reaction holds the values until the subscribers have finished, and no longer.
  void Promise.allSettled(pending).then(() => void collected);
}

/** What a subscriber loads counts as given to it. Any other read is left alone. */
export function noteLoaded(loaded: () => readonly GivenEntity[]): void {
  for (const { collected, transaction } of state.calls.getStore() ?? []) {
    collected.deref()?.take(loaded());
    transaction?.deref()?.take(loaded());
  }
}

/** The personal values that a write of these values could be a subscriber's copy of. */
export function snapshotsInReach(written: () => readonly unknown[]): Snapshot[] {
  const { ever } = state;
  const calls = state.calls.getStore() ?? [];
  if (!ever && calls.length === 0) return [];
  const kept = [...everythingIn(written())].flatMap((part) => (isObject(part) && ever?.get(part)) || []);
  return [
    ...new Snapshots().take([...calls.flatMap(({ announced }) => announced), ...kept]).all,
    ...calls.flatMap(({ collected }) => collected.deref()?.all ?? []),
  ];
}
