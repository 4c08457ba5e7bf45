import { ok } from 'node:assert';
import { hash } from 'node:crypto';
import { MapStore, METHODS_BY_KIND, STORE_KINDS } from '../support/map-store';
import { Instance, MASTER_KEYS, type Network } from './instance';
import { Promises, Subject, type Value } from './promises';
import { simulatedTimeOf, Simulation } from './simulation';

const STEPS = 16;
/** Fixed, so that a seed also fixes the order of the rows. */
const SALT = 'salt';
const SUBJECTS = ['a', 'b', 'c'].map((id) => [id, hash('sha256', SALT + id).slice(0, 32)]);

/** How often each step is chosen. Half of the histories have restores, and half have rewraps. */
const EVERYDAY = { write: 9, read: 6, erase: 2, reinstate: 1, rotate: 1, crash: 1, health: 1 };
const RESTORES = { backUp: 1, restore: 2, replay: 1 };
const REWRAPS = { rewrap: 3 };

/** One run: three instances on one store, doing random things at once. It throws if a promise is broken. */
export class History {
  readonly log: string[] = [];
  private readonly simulation: Simulation;
  private readonly store = new MapStore();
  private readonly network: Network;
  private readonly promises: Promises;
  private readonly instances: Instance[];
  private readonly failures: unknown[] = [];
  private restoreBackup: () => void;
  /** The ledger as it was before the restore. */
  private exported: any[] = [];
  private master = 0;
  private isRewrapping = false;
  private started = 0;

  /** `tally` counts how each kind of step ended. */
  constructor(
    seed: number,
    private readonly tally: Record<string, number>,
  ) {
    const simulation = (this.simulation = new Simulation(seed));
    const [kind, trouble] = [simulation.pick(STORE_KINDS), simulation.pick([0.005, 0.02, 0.08])];
    const slowMethod = simulation.pick([
      undefined,
      'create',
      'create',
      'replace',
      METHODS_BY_KIND[kind].at(-1),
    ]);
    this.network = { simulation, store: this.store, kind, trouble, slowMethod };
    const subjects = SUBJECTS.map(([id, address]) => new Subject(id, address));
    this.promises = new Promises(simulation, this.store, subjects);
    const material = Buffer.alloc(33);
    const secret = simulation.pick([
      { material: material.toString('base64', 1) },
      { material: material.toString('base64'), master: MASTER_KEYS[0].id },
    ]);
    const header = { v: 1, id: 'id', salt: SALT, secret: { id: '0'.repeat(12), ...secret }, retiring: [] };
    const body = JSON.stringify({ ...header, maxStalenessMs: 20 });
    this.store.rows.set('store', { address: 'store', revision: 1, body });
    this.backUp();
    this.instances = [this.newInstance(), this.newInstance(), this.newInstance()];
    this.log.push(`a store with ${kind}`);
  }

  async run() {
    const { simulation } = this;
    const weights = { ...EVERYDAY, ...simulation.pick([RESTORES, {}]), ...simulation.pick([REWRAPS, {}]) };
    const steps = Object.entries(weights).flatMap(([step, weight]) => Array(weight).fill(step));
    for (let count = 0; count < STEPS; count++) {
      this[simulation.pick(steps)](simulation.pick(this.instances), simulation.pick(this.promises.subjects));
      await simulation.run(simulation.pick([0, 2, 10, 10, 25, 70]));
      this.check();
    }
    await simulation.run();
    this.check();
    this.readAllAfresh();
    await simulation.run();
    this.check();
  }

  write(instance: Instance, subject: Subject) {
    const text = `text ${this.log.length}`;
    this.call('write', instance, subject, async (startedAt) => {
      const stored = await instance.kit.write(subject.id, text);
      this.promises.served(instance, startedAt);
      this.promises.wrote(instance, subject, text, stored, startedAt);
    });
  }

  read(instance: Instance, subject: Subject, value = this.simulation.pick(subject.values)) {
    if (!value) return this.write(instance, subject);
    const read = async (startedAt: number) => {
      const text = await instance.kit.read(subject.id, value.stored);
      this.promises.served(instance, startedAt);
      this.promises.read(instance, value, text, startedAt);
    };
    this.call('read', instance, subject, read, value);
  }

  erase(instance: Instance, subject: Subject) {
    this.call('erase', instance, subject, async () => {
      const ended = this.promises.erasing(instance, subject);
      let effectiveBy: number;
      try {
        effectiveBy = simulatedTimeOf((await instance.kit.keys.deleteKey(subject.id)).effectiveBy);
      } finally {
        ended(effectiveBy);
      }
    });
  }

  reinstate(instance: Instance, subject: Subject) {
    this.call('reinstate', instance, subject, async (startedAt) => {
      await instance.kit.keys.reinstate(subject.id);
      this.promises.reinstated(subject, startedAt);
    });
  }

  rotate(instance: Instance, subject: Subject) {
    this.call('rotate', instance, subject, () => instance.kit.keys.rotate(subject.id));
  }

  health(instance: Instance) {
    this.call('health', instance, undefined, async (startedAt) => {
      if ((await instance.kit.engine.health()).status === 'up') this.promises.served(instance, startedAt);
    });
  }

  /** What it has sent may still arrive. */
  crash(instance: Instance) {
    this.note('crash', instance.name);
    instance.isCrashed = true;
    this.instances[this.instances.indexOf(instance)] = this.newInstance();
  }

  rewrap() {
    if (this.isRewrapping || this.master === MASTER_KEYS.length - 1) return;
    const target = MASTER_KEYS[++this.master];
    const operator = this.newInstance([target, ...MASTER_KEYS.filter((key) => key !== target)]);
    this.isRewrapping = true;
    this.promises.onlyMaster = undefined;
    this.call('rewrap', operator, undefined, async (startedAt) => {
      await operator.kit.engine.rewrap().finally(() => (this.isRewrapping = false));
      if (this.promises.restoredAt < startedAt) this.promises.onlyMaster = target.id;
    });
  }

  backUp() {
    this.restoreBackup = this.store.backUp();
    this.note('back up');
  }

  restore() {
    if (this.promises.restoredAt > -Infinity) return;
    this.exported = this.store.ledger.map(({ body }) => JSON.parse(body));
    this.restoreBackup();
    this.network.restoredAt = this.simulation.now;
    this.promises.restored();
    this.note('restore');
  }

  /** By a running instance or by a new one. It repeats each erasure, and so may erase what was written since. */
  replay(running: Instance) {
    if (this.promises.restoredAt === -Infinity) return;
    const instance = this.simulation.pick([running, this.newInstance()]);
    const { exported, promises } = this;
    const digests = exported.flatMap(({ kind, keys }) => (kind === 'rotation' ? [] : keys[0].digest));
    promises.replayedAt = this.simulation.now;
    for (const subject of promises.subjects)
      if (digests.includes(subject.address)) promises.erasing(instance, subject)();
    this.call('replay', instance, undefined, async () => {
      await instance.kit.keys.replayErasures(exported);
      const destroyed = exported.flatMap(({ keys }) => keys[0].destroyed);
      for (const value of promises.values.filter(({ generation }) => destroyed.includes(generation)))
        ok(promises.stateOf(value) !== 'live', 'a replay left an erased key');
    });
  }

  /** With no more trouble, a new instance must read every value, and needs no master key that was retired. */
  private readAllAfresh() {
    const { onlyMaster, values, restoredAt } = this.promises;
    this.network.trouble = 0;
    this.network.slowMethod = undefined;
    const reader = this.newInstance(MASTER_KEYS.filter(({ id }) => id === (onlyMaster ?? id)));
    const byGeneration = new Map(values.map((value) => [value.generation, value]));
    this.call('read afresh', reader, undefined, async (startedAt) => {
      try {
        for (const value of byGeneration.values()) {
          if (value.isLost || this.promises.stateOf(value) === 'destroyed') continue;
          this.promises.read(reader, value, await reader.kit.read(value.subject.id, value.stored), startedAt);
        }
        if (restoredAt === -Infinity)
          ok((await reader.kit.keys.verifyLedger()).valid, 'the ledger is broken');
      } catch (error) {
        this.failures.push(error);
      }
    });
  }

  private newInstance(masterKeys = MASTER_KEYS) {
    const maxStalenessMs = this.simulation.pick([0, 20, 20, 60]);
    return new Instance(
      this.network,
      `#${++this.started} (${maxStalenessMs} ms)`,
      maxStalenessMs,
      masterKeys,
    );
  }

  private call(
    step: string,
    instance: Instance,
    subject: Subject,
    work: (now: number) => Promise<void>,
    value?: Value,
  ) {
    const about = `${subject?.id ?? ''} on ${instance.name}, step ${this.log.length}`;
    this.log.push(`${this.simulation.now.toFixed(1)} ${step} ${about}`);
    work(this.simulation.now)
      .then(
        () => this.note(`${step} done`, about),
        (error) => {
          this.note(`${step} ${error.code}`, about);
          this.promises.failed(instance, error, subject, value);
        },
      )
      .catch((error) => this.failures.push(error));
  }

  private note(outcome: string, about = '') {
    this.tally[outcome] = (this.tally[outcome] ?? 0) + 1;
    this.log.push(`${this.simulation.now.toFixed(1)} ${outcome} ${about}`);
  }

  private check() {
    if (this.failures.length > 0) throw this.failures[0];
    this.promises.checkStore();
  }
}
