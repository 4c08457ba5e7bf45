import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { engineOver, kitOn, sharedStore } from '../support/kit';

const HOUR = 3_600_000;

describe("one instance's maxStalenessMs", () => {
  const setUp = () => {
    const shared = sharedStore();
    const open = async (maxStalenessMs: number) => {
      const engine = shared.engine({ maxStalenessMs });
      return engine.open().then(() => engine);
    };
    const { keys } = kitOn(shared.engine());
    /** In whole hours, since the call itself takes time. */
    const hoursToEffect = async () =>
      Math.round((Date.parse((await keys.eraseSubject('a')).effectiveBy) - Date.now()) / HOUR);
    const seenByOlderReleases = () => JSON.parse(shared.inner.rows.get('store').body).maxStalenessMs;
    return { shared, open, hoursToEffect, seenByOlderReleases };
  };

  it('counts in every receipt until the last instance that has it closes', async () => {
    const { open, hoursToEffect, seenByOlderReleases } = setUp();
    const [first, second] = [await open(HOUR), await open(HOUR)];
    await first.close();
    expect([await hoursToEffect(), seenByOlderReleases()]).toEqual([1, HOUR]);
    await second.close();
    expect([await hoursToEffect(), seenByOlderReleases()]).toEqual([0, 1000]);
  });

  it('lapses after a crash, and counts again if the instance was only idle', async () => {
    const { open, hoursToEffect } = setUp();
    const idle = await open(HOUR);
    vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + 3 * HOUR });
    onTestFinished(() => void vi.useRealTimers());
    expect(await hoursToEffect()).toBe(0);
    await idle.health();
    expect(await hoursToEffect()).toBe(1);
  });

  it('cannot break erasures by being huge', async () => {
    const { open, hoursToEffect } = setUp();
    await open(Number.MAX_SAFE_INTEGER);
    expect(await hoursToEffect()).toBe(24);
  });

  it('is given up by an instance that may not write to the store', async () => {
    const { shared } = setUp();
    const eraser = kitOn(shared.engine({ maxStalenessMs: 0 }));
    const stored = await eraser.write('a', 'x');
    const readOnly = { ...shared.store, replace: () => Promise.reject(new Error('permission denied')) };
    const { read } = kitOn(engineOver(readOnly, { maxStalenessMs: HOUR }));
    expect(await read('a', stored)).toBe('x');
    await eraser.keys.eraseSubject('a');
    expect(await read('a', stored)).toBe('[erased]');
  });
});
