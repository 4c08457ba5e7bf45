import { ok } from 'node:assert';
import type { MapStore } from '../support/map-store';
import { type Instance, LONGEST_DELAY_MS } from './instance';
import type { Simulation } from './simulation';

/** A write that was acknowledged. */
export interface Value {
  readonly subject: Subject;
  readonly text: string;
  readonly stored: string;
  readonly generation: string;
  /** Whether some erasure may have reached it. Otherwise it must read as its text. */
  mayBeErased: boolean;
  /** From when no instance may read it clear. A restore takes that back. */
  erasedBy: number;
  /** Whether a restore took its key, or came too shortly before the write to be noticed. */
  isLost: boolean;
  /** When each instance first had its key. */
  readonly usedSince: Map<Instance, number>;
  /** When each instance first knew it erased. */
  readonly knownErasedSince: Map<Instance, number>;
}

export class Subject {
  readonly values: Value[] = [];
  /** Writes that begin from then on are safe from earlier erasures. */
  safeFrom = 0;
  erasuresUnderWay = 0;
  /** Until then, an erasure may still have been on its way to the store. */
  erasableUntil = -1;

  constructor(
    readonly id: string,
    readonly address: string,
  ) {}
}

/**
 * What the threat model promises, kept from the outside: it is told what was asked and what was answered, and looks
 * at the store's rows. It knows nothing of caches, views or leases.
 */
export class Promises {
  restoredAt = -Infinity;
  replayedAt = -Infinity;
  /** The ledger record of such an erasure may land without its tombstone, which also stops later instances. */
  private didErasureSpanRestore = false;
  /** The master key that a finished rewrap has left as the only one. */
  onlyMaster?: string;

  constructor(
    private readonly simulation: Simulation,
    private readonly store: MapStore,
    readonly subjects: readonly Subject[],
  ) {}

  get values() {
    return this.subjects.flatMap(({ values }) => values);
  }

  wrote(instance: Instance, subject: Subject, text: string, stored: string, startedAt: number) {
    ok(stored.startsWith('gdpr2:'), 'a write gave plaintext');
    const generation = Buffer.from(stored.slice(6, 22), 'base64url').toString('hex', 4, 10);
    for (const earlier of subject.values.filter((value) => value.generation === generation))
      ok(
        !this.mustBeErased(earlier, instance, startedAt),
        'a write used a key that was known to be destroyed',
      );
    const value: Value = {
      subject,
      text,
      stored,
      generation,
      mayBeErased: startedAt < subject.safeFrom,
      erasedBy: Infinity,
      isLost: false,
      usedSince: new Map([[instance, this.simulation.now]]),
      knownErasedSince: new Map(),
    };
    value.isLost =
      startedAt <= this.restoredAt + instance.maxStalenessMs && this.stateOf(value) === 'missing';
    subject.values.push(value);
  }

  read(instance: Instance, value: Value, text: string, startedAt: number) {
    const isErased = text === '[erased]';
    if (isErased) ok(value.mayBeErased, 'a value read as erased, and nobody erased it');
    else {
      ok(text === value.text, 'a value read as another');
      ok(!this.mustBeErased(value, instance, startedAt), 'an erased value was read');
    }
    const since = isErased ? value.knownErasedSince : value.usedSince;
    if (!since.has(instance)) since.set(instance, this.simulation.now);
  }

  /** Returns what to call when the erasure ends, with the time by which it holds if it was acknowledged. */
  erasing(instance: Instance, subject: Subject) {
    const startedAt = this.simulation.now;
    const reached = subject.values.filter(({ isLost }) => !isLost);
    for (const value of subject.values) value.mayBeErased = true;
    subject.safeFrom = Infinity;
    subject.erasuresUnderWay++;
    return (effectiveBy?: number) => {
      const { now } = this.simulation;
      subject.erasuresUnderWay--;
      subject.erasableUntil = Math.max(subject.erasableUntil, effectiveBy ? now : now + LONGEST_DELAY_MS);
      if (!effectiveBy || this.restoredAt > startedAt) return;
      for (const value of reached) {
        ok(this.stateOf(value) === 'destroyed', 'an acknowledged erasure left a key');
        value.erasedBy = Math.min(value.erasedBy, effectiveBy);
        if (!value.knownErasedSince.has(instance)) value.knownErasedSince.set(instance, now);
      }
    };
  }

  reinstated(subject: Subject, startedAt: number) {
    const isUndisturbed = subject.erasuresUnderWay === 0 && subject.erasableUntil < startedAt;
    if (isUndisturbed && this.restoredAt === -Infinity)
      subject.safeFrom = Math.min(subject.safeFrom, this.simulation.now);
  }

  restored() {
    this.restoredAt = this.simulation.now;
    this.onlyMaster = undefined;
    this.didErasureSpanRestore = this.subjects.some(
      ({ erasuresUnderWay, erasableUntil }) => erasuresUnderWay > 0 || erasableUntil >= this.restoredAt,
    );
    for (const subject of this.subjects) if (subject.erasableUntil >= 0) subject.safeFrom = Infinity;
    for (const value of this.values) {
      const state = this.stateOf(value);
      value.isLost ||= state === 'missing';
      value.mayBeErased ||= value.subject.erasableUntil >= 0;
      if (state !== 'destroyed') value.erasedBy = Infinity;
    }
  }

  /** An instance that had a key which the store has lost must have stopped in time. */
  served(instance: Instance, startedAt: number) {
    if (startedAt <= this.restoredAt + instance.maxStalenessMs || this.replayedAt > -Infinity) return;
    for (const value of this.values) {
      const state = this.stateOf(value);
      const hasLostKey = value.usedSince.get(instance) < this.restoredAt && state === 'missing';
      const hasLostErasure = value.knownErasedSince.get(instance) < this.restoredAt && state === 'live';
      ok(!hasLostKey && !hasLostErasure, 'an instance went on after a restore');
    }
  }

  failed(instance: Instance, error: any, subject?: Subject, value?: Value) {
    const isExpected = {
      // A rewrap finds another master key in a header that was restored and then written again.
      'GDPR-4001': this.restoredAt > -Infinity,
      'GDPR-5001': true,
      'GDPR-5002': value ? value.isLost : true,
      'GDPR-5008': this.restoredAt > instance.startedAt || this.didErasureSpanRestore,
      'GDPR-6004': subject?.erasuresUnderWay > 0 || subject?.erasableUntil >= 0,
    }[error.code];
    if (!isExpected) throw error;
  }

  /** Holds after every step. */
  checkStore() {
    for (const value of this.values) {
      if (value.isLost) continue;
      const state = this.stateOf(value);
      ok(state !== 'missing', 'the store lacks the key of an acknowledged write');
      ok(state === 'live' || value.mayBeErased, 'a key was destroyed that nobody erased');
      ok(state === 'destroyed' || value.erasedBy === Infinity, 'a destroyed key came back');
      const master = this.recordOf(value.subject)?.keys.find(({ id }) => id === value.generation)?.master;
      ok(
        !master || !this.onlyMaster || master === this.onlyMaster,
        'a key in use is under a retired master key',
      );
    }
  }

  stateOf({ subject, generation }: Value) {
    const record = this.recordOf(subject);
    if (record?.destroyed.includes(generation)) return 'destroyed';
    return record?.keys.some(({ id }) => id === generation) ? 'live' : 'missing';
  }

  private mustBeErased({ erasedBy, knownErasedSince }: Value, instance: Instance, startedAt: number) {
    return erasedBy < startedAt || knownErasedSince.get(instance) < startedAt;
  }

  private recordOf({ address }: Subject) {
    const row = this.store.rows.get(address);
    if (row && !parsed.has(row)) parsed.set(row, JSON.parse(row.body));
    return row && parsed.get(row);
  }
}

const parsed = new WeakMap<object, { keys: { id: string; master?: string }[]; destroyed: string[] }>();
