import { ok } from 'node:assert';
import { LONGEST_DELAY_MS } from './instance';
import type { Simulation } from './simulation';

interface Call {
  readonly isOn: boolean;
  readonly startedAt: number;
  acknowledgedAt: number;
  /** A call that failed may still reach the store until then. */
  landedBy: number;
}

/** A hold, a restriction or a schedule, as far as its callers can know it from their answers. */
export class Switch {
  private readonly calls: Call[] = [
    { isOn: false, startedAt: -Infinity, acknowledgedAt: -Infinity, landedBy: -Infinity },
  ];

  constructor(private readonly simulation: Simulation) {}

  async turn(isOn: boolean, work: () => Promise<unknown>) {
    const call = { isOn, startedAt: this.simulation.now, acknowledgedAt: Infinity, landedBy: Infinity };
    this.calls.push(call);
    try {
      await work();
      call.landedBy = call.acknowledgedAt = this.simulation.now;
    } catch (error) {
      call.landedBy = this.simulation.now + LONGEST_DELAY_MS;
      throw error;
    }
  }

  /** Whether it has stood so from `since` until now, in every order that the calls may have taken. */
  isSurely(isOn: boolean, since = this.simulation.now) {
    const opposed = this.calls.filter((call) => call.isOn !== isOn);
    return this.calls.some(
      (call) =>
        call.isOn === isOn &&
        call.acknowledgedAt <= since &&
        opposed.every(({ landedBy }) => landedBy < call.startedAt),
    );
  }
}

export interface Value {
  readonly text: string;
  readonly stored: string;
  readonly generation: string;
  /** Whether its retention period was over when it was written. */
  readonly isEnded: boolean;
}

/** What is promised for one subject. It is shown each change of the subject's row as the store makes it. */
export class Life {
  readonly values: Value[] = [];
  readonly hold: Switch;
  readonly restriction: Switch;
  readonly schedule: Switch;
  wasErasedByCall = false;
  private record: { keys: { id: string; until?: number }[]; destroyed: string[] } = {
    keys: [],
    destroyed: [],
  };
  isErased = false;

  constructor(
    readonly id: string,
    readonly address: string,
    simulation: Simulation,
  ) {
    [this.hold, this.restriction, this.schedule] = [0, 1, 2].map(() => new Switch(simulation));
  }

  stored(body: string) {
    const [before, after] = [this.record, JSON.parse(body)];
    const wasErased = this.isErased;
    this.record = after;
    this.isErased = after.keys.every(({ until }) => until !== undefined) && !after.standing?.isKeyless;
    const known = [...after.keys.map(({ id }) => id), ...after.destroyed];
    ok(
      before.keys.every(({ id }) => known.includes(id)),
      'a key was lost',
    );
    ok(
      before.destroyed.every((id) => after.destroyed.includes(id)),
      'a destroyed key came back',
    );
    if (after.destroyed.length === before.destroyed.length) return;
    ok(!this.hold.isSurely(true), 'an acknowledged hold was overtaken');
    if (!this.isErased || wasErased) {
      const gone = before.keys.filter(({ id }) => after.destroyed.includes(id));
      ok(
        gone.every(({ until }) => until <= Date.now()),
        'a key was destroyed before its end',
      );
    } else
      ok(
        this.wasErasedByCall || !this.schedule.isSurely(false),
        'an acknowledged cancellation was overtaken',
      );
  }

  /** `since` is the start of the call, less how stale its instance may be. */
  read(value: Value, text: string, since: number) {
    if (text === value.text)
      return ok(this.isErased || !this.restriction.isSurely(true, since), 'a restricted value was read');
    ok(text === '[erased]', 'a value read as another');
    ok(
      this.isDestroyed(value) || !this.restriction.isSurely(false, since),
      'a value was withheld for no reason',
    );
  }

  /** After a sweep that nothing disturbed. */
  swept(erasuresInLedger: number) {
    if (!this.wasErasedByCall)
      ok(erasuresInLedger === Number(this.isErased), `a sweep made ${erasuresInLedger} ledger records`);
    if (!this.hold.isSurely(false)) return;
    ok(this.isErased || !this.schedule.isSurely(true), 'an erasure that was due was not made');
    ok(
      this.values.every((value) => !value.isEnded || this.isDestroyed(value)),
      'a retention key outlived its end',
    );
  }

  /** For a store that was restored and replayed into. */
  isReportedAs({ state, erasureAt, holds }) {
    const agrees = (own: Switch, isOn: boolean) => !own.isSurely(!isOn);
    // An erasure whose call failed may have missed the ledger.
    if (this.isErased) return this.wasErasedByCall || state === 'erased';
    return (
      state !== 'erased' &&
      agrees(this.hold, holds.length > 0) &&
      agrees(this.restriction, state === 'restricted') &&
      agrees(this.schedule, erasureAt !== undefined)
    );
  }

  private isDestroyed({ generation }: Value) {
    return this.record.destroyed.includes(generation);
  }
}
