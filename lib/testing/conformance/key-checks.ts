import { deepStrictEqual, rejects, strictEqual } from 'node:assert';
import { ErrorCode } from '../../core';
import { storeAccessOf } from '../../core/spi';
import { withDeadline } from '../../support/deadline';
import { ERASED, type Trial } from './trial';

export type Checks = Record<string, (trial: Trial) => Promise<void>>;

/** What every layout must do. */
export const keyChecks: Checks = {
  async 'a key outlives the engine that made it'(trial) {
    const writer = await trial.instance();
    const texts = ['', 'Zoë 🙂', 'x'.repeat(5000)];
    const stored = [];
    for (const text of texts)
      stored.push(await writer.write(trial.subject, text), await writer.write(trial.subject, text, 'axon'));
    const reader = await trial.instance();
    const read = await Promise.all(stored.map((value) => reader.read(trial.subject, value)));
    deepStrictEqual(
      read,
      texts.flatMap((text) => [text, text]),
    );
  },

  async 'keys of 128, 192 and 256 bits work side by side'(trial) {
    const reader = await trial.instance();
    for (const keyLength of [128, 192, 256] as const) {
      const subject = `${trial.subject}-${keyLength}`;
      strictEqual(
        await reader.read(subject, await (await trial.instance({ keyLength })).write(subject, 'text')),
        'text',
      );
    }
  },

  async 'racing first writers all stay readable'(trial) {
    const writers = [await trial.instance(), await trial.instance(), await trial.instance()];
    const subjects = Array.from({ length: 6 }, (_, index) => `${trial.subject}-${index}`);
    const written = await Promise.all(
      subjects.flatMap((subject) =>
        writers.map(async (writer) => [subject, await writer.write(subject, 'text')]),
      ),
    );
    const reader = await trial.instance();
    for (const [subject, stored] of written) strictEqual(await reader.read(subject, stored), 'text');
  },

  async 'erasure holds at once here, soon elsewhere, and spares others'(trial) {
    const [here, elsewhere] = [await trial.instance(), await trial.instance()];
    const other = `${trial.subject}-other`;
    const [stored, spared] = [await here.write(trial.subject, 'text'), await here.write(other, 'text')];
    strictEqual(await elsewhere.read(trial.subject, stored), 'text');
    strictEqual(await here.keys.isErased(trial.subject), false);
    strictEqual((await here.keys.deleteKey(trial.subject)).keys[0].outcome, 'destroyed');
    strictEqual(await here.read(trial.subject, stored), ERASED);
    await trial.untilStale();
    for (const instance of [elsewhere, await trial.instance()]) {
      strictEqual(await instance.read(trial.subject, stored), ERASED);
      strictEqual(await instance.keys.isErased(trial.subject), true);
      strictEqual(await instance.read(other, spared), 'text');
    }
  },
};

/** What needs a way to stop the store. */
export const outageChecks: Checks = {
  async 'an outage throws, and is never taken for absence'(trial) {
    const [warm, cold] = [
      await trial.instance({ timeoutMs: 2000 }),
      await trial.instance({ timeoutMs: 2000 }),
    ];
    const stored = await warm.write(trial.subject, 'text');
    const axon = await warm.write(trial.subject, 'text', 'axon');
    await trial.duringOutage(async () => {
      const { store, addressOf } = storeAccessOf(cold.engine);
      await rejects(withDeadline(() => store.read([addressOf(trial.subject)]), 2000));
      await trial.untilStale();
      const calls = [
        warm.read(trial.subject, stored),
        cold.read(trial.subject, axon),
        cold.write(`${trial.subject}-new`, 'text'),
        cold.keys.isErased(trial.subject),
        cold.keys.deleteKey(`${trial.subject}-other`),
      ];
      await Promise.all(calls.map((call) => rejects(call, { code: ErrorCode.KeyStoreUnavailable })));
      strictEqual((await cold.engine.health()).status, 'down');
    });
    strictEqual(await cold.read(trial.subject, stored), 'text');
    strictEqual(
      await warm.read(`${trial.subject}-new`, await cold.write(`${trial.subject}-new`, 'text')),
      'text',
    );
  },
};
