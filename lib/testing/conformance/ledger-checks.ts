import { deepStrictEqual, ok, rejects, strictEqual } from 'node:assert';
import { ErrorCode, SubjectErasedException } from '../../core';
import { storeAccessOf } from '../../core/spi';
import type { Checks } from './key-checks';
import { ERASED, PREFIX } from './trial';

const HOUR_MS = 60 * 60 * 1000;

/** What needs tombstones, generations and the ledger. */
export const ledgerChecks: Checks = {
  async 'a missing key is an error, not an erasure'(trial) {
    const instance = await trial.instance();
    const stored = await instance.write(trial.subject, 'text');
    await rejects(instance.read(`${trial.subject}-other`, stored), { code: ErrorCode.KeyNotFound });
    strictEqual(await instance.keys.isErased(`${trial.subject}-other`), false);
  },

  async 'ids that differ in case, spaces or path characters have keys of their own'(trial) {
    const instance = await trial.instance();
    const ids = ['Bob', 'bob', 'bob ', 'a/b', 'a%2Fb', '../a', 'a#b', "a'\\"].map(
      (id) => `${id}:${trial.subject}:${id}`,
    );
    const stored = await Promise.all(ids.map((id) => instance.write(id, id)));
    await instance.keys.deleteKey(ids[0]);
    const reader = await trial.instance();
    deepStrictEqual(await Promise.all(ids.map((id, at) => reader.read(id, stored[at]))), [
      ERASED,
      ...ids.slice(1),
    ]);
  },

  async 'a late write does not bring an erased subject back'(trial) {
    const [eraser, writer] = [await trial.instance(), await trial.instance()];
    strictEqual((await eraser.keys.deleteKey(trial.subject)).keys[0].outcome, 'never-existed');
    await rejects(writer.write(trial.subject, 'text'), SubjectErasedException);
    strictEqual((await writer.keys.deleteKey(trial.subject)).keys[0].outcome, 'already-erased');
  },

  async 'rotation keeps old values, and erasure destroys every generation'(trial) {
    const [first, second] = [await trial.instance(), await trial.instance()];
    const old = await second.write(trial.subject, 'old');
    await first.keys.rotate(trial.subject);
    const values = [old, await first.write(trial.subject, 'new')];
    const read = (): Promise<string[]> =>
      Promise.all(values.map((value) => second.read(trial.subject, value)));
    deepStrictEqual(await read(), ['old', 'new']);
    await second.keys.deleteKey(trial.subject);
    deepStrictEqual(await read(), [ERASED, ERASED]);
  },

  async 'after reinstatement old values stay erased, and new ones are readable everywhere'(trial) {
    const [first, second] = [await trial.instance(), await trial.instance()];
    const old = await second.write(trial.subject, 'old');
    await first.keys.deleteKey(trial.subject);
    await first.keys.reinstate(trial.subject);
    const fresh = await second.write(trial.subject, 'new');
    deepStrictEqual(
      [await first.read(trial.subject, old), await first.read(trial.subject, fresh)],
      [ERASED, 'new'],
    );
  },

  async 'a key remembers its prefix, and is refused to another prefix and id'(trial) {
    const [first, second] = [await trial.instance(), await trial.instance()];
    await first.writeWithPrefix(trial.subject, 'text');
    await rejects(second.write(PREFIX + trial.subject, 'text'), { code: ErrorCode.AmbiguousKeyId });
  },

  async "an instance's larger maxStalenessMs counts until it closes"(trial) {
    const [eraser, slow] = [await trial.instance(), await trial.instance({ maxStalenessMs: HOUR_MS })];
    // Such a store has one engine, which is never stale.
    if (storeAccessOf(slow.engine).store.isExclusive) return;
    const waitsLong = async (): Promise<boolean> =>
      Date.parse((await eraser.keys.deleteKey(trial.subject)).effectiveBy) - Date.now() > HOUR_MS / 2;
    strictEqual(await waitsLong(), true);
    await slow.engine.close();
    strictEqual(await waitsLong(), false);
  },

  async 'simultaneous erasures all reach an unbroken ledger'(trial) {
    const instances = [await trial.instance(), await trial.instance()];
    const receipts = await Promise.all(
      [0, 1, 2, 3, 4, 5].map((index) =>
        instances[index % 2].keys.deleteKey(`${trial.subject}-${index}`, { reason: 'für Prüfung' }),
      ),
    );
    strictEqual(new Set(receipts.map(({ sequence }) => sequence)).size, receipts.length);
    const { keys } = await trial.instance();
    const { valid, problem } = await keys.verifyLedger(receipts);
    ok(valid, problem);
    const exported = [];
    for await (const record of keys.exportErasures()) exported.push(record);
    ok(!JSON.stringify(exported).includes(trial.subject));
    deepStrictEqual(await keys.replayErasures(exported), { records: exported.length, applied: 0 });
  },
};
