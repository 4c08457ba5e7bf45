import { ok } from 'node:assert';
import { hash } from 'node:crypto';
import { DataSubjectId, PersonalData } from '../../lib/core';
import { MapStore, METHODS_BY_KIND, STORE_KINDS } from '../support/map-store';
import { Instance, MASTER_KEYS, type Network } from './instance';
import { Life, type Value } from './lifecycle-promises';
import { Simulation } from './simulation';

const STEPS = 20;
const SALT = 'salt';
const HOUR_MS = 60 * 60 * 1000;
const WEIGHTS = {
  write: 4,
  read: 5,
  schedule: 3,
  cancel: 3,
  hold: 3,
  release: 2,
  restrict: 2,
  unrestrict: 2,
  sweep: 7,
  erase: 1,
  crash: 1,
  backUp: 1,
};
const REFUSALS = ['GDPR-5001', 'GDPR-6004', 'GDPR-6030', 'GDPR-6031'];

class Slip {
  @DataSubjectId() id: string;
  issuedAt: Date;
  @PersonalData({ replacement: '[erased]', retention: { keep: { days: 30 }, from: 'issuedAt' } })
  text: string;
}

/** One run in which holds, restrictions, schedules and retention race with sweeps. It throws if a promise is broken. */
export class LifecycleHistory {
  readonly log: string[] = [];
  private readonly simulation: Simulation;
  private readonly store = new MapStore();
  private readonly network: Network;
  private readonly lives: Life[];
  private readonly instances: Instance[];
  private readonly failures: unknown[] = [];
  private restoreBackup: () => void;
  private started = 0;

  constructor(
    seed: number,
    private readonly tally: Record<string, number>,
  ) {
    const simulation = (this.simulation = new Simulation(seed));
    const [kind, trouble] = [simulation.pick(STORE_KINDS), simulation.pick([0.005, 0.02, 0.08])];
    const slowMethod = simulation.pick([undefined, 'replace', METHODS_BY_KIND[kind].at(-1), 'appendLedger']);
    this.network = { simulation, store: this.store, kind, trouble, slowMethod };
    this.lives = ['a', 'b'].map((id) => new Life(id, hash('sha256', SALT + id).slice(0, 32), simulation));
    const secret = { id: '0'.repeat(12), material: Buffer.alloc(32).toString('base64') };
    const body = JSON.stringify({ v: 1, id: 'id', salt: SALT, secret, retiring: [], maxStalenessMs: 20 });
    this.store.rows.set('store', { address: 'store', revision: 1, body });
    this.watchRows();
    this.backUp();
    this.instances = [this.newInstance(), this.newInstance(), this.newInstance()];
    this.log.push(`a store with ${kind}`);
  }

  async run() {
    const { simulation } = this;
    const steps = Object.entries(WEIGHTS).flatMap(([step, weight]) => Array(weight).fill(step));
    for (let count = 0; count < STEPS; count++) {
      this[simulation.pick(steps)](simulation.pick(this.instances), simulation.pick(this.lives));
      await this.runFor(simulation.pick([0, 2, 10, 10, 25, 70]));
    }
    await this.runFor(Infinity);
    [this.network.trouble, this.network.slowMethod] = [0, undefined];
    await this.runFor(2 * HOUR_MS);
    this.sweepAndReplay().catch((error) => this.failures.push(error));
    await this.runFor(Infinity);
  }

  write(instance: Instance, life: Life) {
    const [text, isEnded] = [`text ${this.log.length}`, this.simulation.pick([true, false])];
    const slip = Object.assign(new Slip(), {
      id: life.id,
      text,
      issuedAt: new Date(isEnded ? 0 : Date.now()),
    });
    this.call('write', instance, life, async (since) => {
      const { text: stored } = await instance.kit.encrypter.encrypt(slip);
      ok(
        life.isErased || !life.restriction.isSurely(true, since),
        'data was written for a restricted subject',
      );
      const generation = Buffer.from(stored.slice(6, 22), 'base64url').toString('hex', 4, 10);
      life.values.push({ text, stored, generation, isEnded });
    });
  }

  read(instance: Instance, life: Life, value: Value = this.simulation.pick(life.values)) {
    if (!value) return this.write(instance, life);
    this.call('read', instance, life, async (since) =>
      life.read(value, await instance.kit.read(life.id, value.stored), since),
    );
  }

  schedule(instance: Instance, life: Life) {
    const schedule = () => instance.kit.keys.scheduleErasure(life.id, { at: new Date(), reason: 'due' });
    this.call('schedule', instance, life, () => life.schedule.turn(true, schedule));
  }

  cancel(instance: Instance, life: Life) {
    this.call('cancel', instance, life, () =>
      life.schedule.turn(false, () => this.inTime(instance.kit.keys.cancelErasure(life.id))),
    );
  }

  hold(instance: Instance, life: Life) {
    const hold = () => this.inTime(instance.kit.keys.hold(life.id, { reason: 'case' }));
    this.call('hold', instance, life, () => life.hold.turn(true, hold));
  }

  release(instance: Instance, life: Life) {
    const release = () => instance.kit.keys.release(life.id, { reason: 'case' });
    this.call('release', instance, life, () => life.hold.turn(false, release));
  }

  restrict(instance: Instance, life: Life) {
    this.call('restrict', instance, life, () =>
      life.restriction.turn(true, () => instance.kit.keys.restrict(life.id)),
    );
  }

  unrestrict(instance: Instance, life: Life) {
    this.call('unrestrict', instance, life, () =>
      life.restriction.turn(false, () => instance.kit.keys.unrestrict(life.id)),
    );
  }

  sweep(instance: Instance) {
    this.call('sweep', instance, undefined, async () => {
      for (const { expired } of await instance.kit.keys.sweep())
        this.note(expired ? 'expiry' : 'swept erasure');
    });
  }

  erase(instance: Instance, life: Life) {
    life.wasErasedByCall = true;
    this.call('erase', instance, life, () => instance.kit.keys.deleteKey(life.id));
  }

  crash(instance: Instance) {
    this.note('crash', instance.name);
    instance.isCrashed = true;
    this.instances[this.instances.indexOf(instance)] = this.newInstance();
  }

  backUp() {
    this.restoreBackup = this.store.backUp();
  }

  private async inTime(change: Promise<{ state: string }>) {
    ok((await change).state !== 'erased', 'a hold or a cancellation was acknowledged after the erasure');
  }

  /** With no more trouble, one sweep does all that is due. After a restore, a replay puts back all that was acknowledged. */
  private async sweepAndReplay() {
    await this.newInstance().kit.keys.sweep();
    const ledger = this.store.ledger.map(({ body }) => JSON.parse(body));
    for (const life of this.lives)
      life.swept(
        ledger.filter(({ kind, keys }) => kind === 'erasure' && keys[0].digest === life.address).length,
      );
    this.restoreBackup();
    const { keys } = this.newInstance().kit;
    await keys.replayErasures(ledger);
    for (const life of this.lives)
      ok(life.isReportedAs((await keys.statusOf(life.id)) as any), 'a replay gave another state');
    ok((await keys.verifyLedger(ledger.at(-1))).valid, 'the ledger is broken');
    this.note('replay done');
  }

  /** A restore replaces the map, which ends this. */
  private watchRows() {
    const { rows } = this.store;
    rows.set = (address, row) => {
      try {
        this.lives.find((life) => life.address === address)?.stored(row.body);
      } catch (error) {
        this.failures.push(error);
      }
      return Map.prototype.set.call(rows, address, row);
    };
  }

  private newInstance() {
    const maxStalenessMs = this.simulation.pick([0, 20, 20, 60]);
    return new Instance(
      this.network,
      `#${++this.started} (${maxStalenessMs} ms)`,
      maxStalenessMs,
      MASTER_KEYS,
    );
  }

  private call(step: string, instance: Instance, life: Life, work: (since: number) => Promise<unknown>) {
    const about = `${life?.id ?? ''} on ${instance.name}, step ${this.log.length}`;
    this.log.push(`${this.simulation.now.toFixed(1)} ${step} ${about}`);
    work(this.simulation.now - instance.maxStalenessMs).then(
      () => this.note(`${step} done`, about),
      (error) => {
        this.note(`${step} ${error.code}`, about);
        if (!REFUSALS.includes(error.code) || (error.code === 'GDPR-6004' && !life.isErased))
          this.failures.push(error);
      },
    );
  }

  private note(outcome: string, about = '') {
    this.tally[outcome] = (this.tally[outcome] ?? 0) + 1;
    this.log.push(`${this.simulation.now.toFixed(1)} ${outcome} ${about}`);
  }

  private async runFor(ms: number) {
    await this.simulation.run(ms);
    if (this.failures.length > 0) throw this.failures[0];
  }
}
