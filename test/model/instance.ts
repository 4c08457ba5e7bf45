import type { MasterKey } from '../../lib/core';
import { engineOver, kitOn } from '../support/kit';
import { type MapStore, METHODS_BY_KIND, type StoreKind } from '../support/map-store';
import type { Simulation } from './simulation';

export const TIMEOUT_MS = 200;
/** A request that was given up on may still land until then. */
export const LONGEST_DELAY_MS = 300;

/** It hides nothing, which the model does not need, but opens only what it wrapped itself. */
function masterKey(number: number): MasterKey {
  return {
    id: `master-${number}`,
    wrap: async (items) => items.map(({ bytes }) => Buffer.concat([Buffer.of(number), bytes])),
    unwrap: async (items) => items.map(({ bytes }) => (bytes[0] === number ? bytes.subarray(1) : undefined)),
  };
}

export const MASTER_KEYS = [0, 1, 2, 3, 4, 5].map(masterKey);

export interface Network {
  readonly simulation: Simulation;
  readonly store: MapStore;
  readonly kind: StoreKind;
  /** The share of messages that are slow. A fifth as many are lost. */
  trouble: number;
  /** Many calls of this method are slow, so that its races come up often. */
  slowMethod?: string;
  restoredAt?: number;
}

/** One process, with its engine and its own way to the store. Requests and replies are each delayed, so they overtake. */
export class Instance {
  readonly kit: ReturnType<typeof kitOn>;
  readonly startedAt: number;
  isCrashed = false;

  constructor(
    private readonly network: Network,
    readonly name: string,
    readonly maxStalenessMs: number,
    masterKey: readonly MasterKey[],
  ) {
    const methods = [...METHODS_BY_KIND[network.kind], 'scan'];
    const store = Object.fromEntries(methods.map((method) => [method, (...args) => this.send(method, args)]));
    const options = { maxStalenessMs, masterKey, timeoutMs: TIMEOUT_MS, cacheSize: 8 };
    this.kit = kitOn(engineOver(store, options));
    this.startedAt = network.simulation.now;
  }

  private send(method: string, args: unknown[]) {
    const { simulation, store } = this.network;
    return new Promise((resolve, reject) => {
      const travel = (arrive: () => void) => {
        const chance = simulation.random() / this.network.trouble;
        const isSlow = chance < 1 || (method === this.network.slowMethod && simulation.random() < 0.3);
        if (this.isCrashed || chance < 0.2) simulation.after(1, () => reject(new Error('connection lost')));
        else simulation.after(simulation.random() * (isSlow ? LONGEST_DELAY_MS : 2), arrive);
      };
      const sentAt = simulation.now;
      travel(() => {
        if (this.isCutByRestore(sentAt, args)) return reject(new Error('connection lost'));
        const answer = store[method](...args);
        travel(() => resolve(answer));
      });
    });
  }

  /**
   * A store compares only revisions, and a restore makes them start again. So a change that was planned before a
   * restore could replace a row that was written after it. The library counts on a restore to outlast or cut such a
   * call, as the threat model says. Answers from before a restore do still arrive.
   */
  private isCutByRestore(sentAt: number, [given]: any[]) {
    const { restoredAt, store } = this.network;
    if (restoredAt === undefined) return false;
    const changes = [given].flat().filter((row) => row?.revision > 1 && row.address !== 'store');
    return changes.some(({ address, revision, body }) => {
      const present = store.rows.get(address);
      if (sentAt <= restoredAt || present?.revision !== revision - 1) return sentAt <= restoredAt;
      const { keys, destroyed } = JSON.parse(present.body);
      return (
        keys.some(({ id }) => !body.includes(id)) ||
        destroyed.some((id) => !JSON.parse(body).destroyed.includes(id))
      );
    });
  }
}
