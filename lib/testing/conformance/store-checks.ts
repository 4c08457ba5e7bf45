import { deepStrictEqual, ok, strictEqual } from 'node:assert';
import { type KeyStore, type StoredKey, type StoredLedgerEntry } from '../../core';
import { storeAccessOf } from '../../core/spi';
import type { Checks } from './key-checks';

/** A tombstone, which every store can hold. Each digit stands for a destroyed generation. */
function rowAt(address: string, revision: number, digits: string): StoredKey {
  const destroyed = [...digits].map((digit) => digit.repeat(12));
  return { address, revision, body: JSON.stringify({ v: 1, epoch: 0, keys: [], destroyed }) };
}

async function rowsAt(store: KeyStore, addresses: readonly string[]): Promise<StoredKey[]> {
  return (await store.read(addresses)).map((row) => ({ ...row }));
}

/** What the operations of a `KeyStore` must do, asked directly. */
export const storeChecks: Checks = {
  async 'the store never overwrites a row by creating it, or from an old revision'(trial) {
    const { store, addressOf } = storeAccessOf((await trial.instance()).engine);
    const address = addressOf(trial.subject);
    await store.create([rowAt(address, 1, 'a')]);
    strictEqual(await store.create([rowAt(address, 1, 'b')]), false);
    deepStrictEqual(await rowsAt(store, [address]), [rowAt(address, 1, 'a')]);
    strictEqual(await store.replace(rowAt(address, 2, 'ac')), true);
    for (const revision of [2, 4]) strictEqual(await store.replace(rowAt(address, revision, 'd')), false);
    deepStrictEqual(await rowsAt(store, [address]), [rowAt(address, 2, 'ac')]);
  },

  async 'one read gives the header and key rows together'(trial) {
    const instance = await trial.instance();
    await instance.write(trial.subject, 'text');
    const { store, addressOf } = storeAccessOf(instance.engine);
    const present = ['store', addressOf(trial.subject)];
    const rows = await store.read([...present, addressOf(`${trial.subject}-other`)]);
    deepStrictEqual(rows.map(({ address }) => address).sort(), present.sort());
  },

  async 'a commit that cannot store everything stores nothing'(trial) {
    const instance = await trial.instance();
    const { store, addressOf } = storeAccessOf(instance.engine);
    const { sequence } = await instance.keys.deleteKey(trial.subject);
    const [taken, free] = [addressOf(trial.subject), addressOf(`${trial.subject}-other`)];
    const before = await rowsAt(store, [taken, free]);
    const fitting = rowAt(free, 1, 'a');
    const conflicts: [rows: StoredKey[], firstSequence: number][] = [
      [[fitting, rowAt(taken, 1, 'b')], sequence + 1],
      [[fitting, rowAt(taken, 3, 'b')], sequence + 1],
      [[fitting, rowAt(taken, 2, 'b')], sequence],
    ];
    for (const [rows, first] of conflicts) {
      const entries: StoredLedgerEntry[] = [first, first + 1].map((at) => ({ sequence: at, body: '{}' }));
      ok(!(await store.commit?.(rows, entries[0])), 'commit took a conflict.');
      ok(!(await store.commitAll?.(rows, entries)), 'commitAll took a conflict.');
      deepStrictEqual(await rowsAt(store, [taken, free]), before);
      strictEqual((await store.lastLedgerEntry())?.sequence, sequence);
    }
  },
};
