import { performance } from 'node:perf_hooks';
import type { LedgerEvent, LedgerHead, AnyLedgerRecord } from '../ledger/ledger-record';
import type { KeyRecord } from '../store/key-record';

export interface Change {
  /** The records to store. Those that are left out stay as they are. */
  readonly records: readonly KeyRecord[];
  readonly event: LedgerEvent;
  /** An exported record, which is appended as it was if it still fits on the end of the ledger. */
  readonly original?: AnyLedgerRecord;
  /** In a store with no commit, whether another writer has seen the rows and appended the ledger record for them. */
  readonly isNeedless?: () => Promise<boolean>;
}

/** Sees the present records and the ledger's end, and is asked again if another writer changes them first. */
export type Planner = (
  records: ReadonlyMap<string, KeyRecord>,
  head: LedgerHead | undefined,
) => Promise<Change | undefined> | Change | undefined;

export interface StoredChange {
  readonly records: readonly KeyRecord[];
  readonly entry: AnyLedgerRecord;
}

export interface WaitingChange {
  readonly addresses: readonly string[];
  readonly plan: Planner;
  readonly queuedAt: number;
  readonly resolve: (stored: StoredChange | undefined) => void;
  readonly reject: (error: unknown) => void;
}

/** Hands the changes of one engine to `store` in order, and those that wait together as one group. */
export class ChangeQueue {
  private waiting: WaitingChange[] = [];
  private isRunning = false;

  constructor(
    private readonly groupSize: number,
    private readonly timeoutMs: number,
    /** Settles each change of the group, or throws for all that it has not settled. */
    private readonly store: (group: readonly WaitingChange[]) => Promise<void>,
  ) {}

  add(addresses: readonly string[], plan: Planner): Promise<StoredChange | undefined> {
    return new Promise((resolve, reject) => {
      this.waiting.push({ addresses, plan, queuedAt: performance.now(), resolve, reject });
      if (this.isRunning) return;
      this.isRunning = true;
      queueMicrotask(() => void this.run());
    });
  }

  private async run(): Promise<void> {
    while (this.waiting.length > 0) {
      const group = this.takeGroup();
      try {
        await this.store(group);
      } catch (error) {
        // In an outage, each of the others would otherwise wait for the time-outs of all before it.
        const overdue = this.waiting.findLastIndex(
          ({ queuedAt }) => performance.now() - queuedAt >= this.timeoutMs,
        );
        for (const { reject } of [...group, ...this.waiting.splice(0, overdue + 1)]) reject(error);
      }
    }
    this.isRunning = false;
  }

  /** A change to a key that an earlier one touches waits for a later group, so that it sees the result. */
  private takeGroup(): WaitingChange[] {
    const touched = new Set<string>();
    const group: WaitingChange[] = [];
    const later: WaitingChange[] = [];
    for (const change of this.waiting.splice(0, this.groupSize)) {
      (change.addresses.some((address) => touched.has(address)) ? later : group).push(change);
      for (const address of change.addresses) touched.add(address);
    }
    this.waiting.unshift(...later);
    return group;
  }
}
