import { setImmediate } from 'node:timers/promises';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { FieldEncrypter, InMemoryCryptoEngine } from '../../lib/core';
import { conformanceChecks } from '../../lib/testing';
import { sharedStore } from '../support/kit';
import { STORE_KINDS } from '../support/map-store';

function checksOver(shared: ReturnType<typeof sharedStore>) {
  const startOutage = () => {
    shared.isDown = true;
    return () => (shared.isDown = false);
  };
  return conformanceChecks({ createEngine: shared.engine, startOutage });
}

async function failedChecks(shared: ReturnType<typeof sharedStore>) {
  const failed = [];
  for (const { name, run } of checksOver(shared)) await run().catch(() => failed.push(name));
  return failed;
}

describe('InMemoryCryptoEngine', () => {
  const engine = new InMemoryCryptoEngine();
  for (const { name, run } of conformanceChecks({ createEngine: () => engine })) it(name, run);
});

describe('the conformance suite', () => {
  it.each(STORE_KINDS)('passes a sound store with %s', async (kind) => {
    expect(await failedChecks(sharedStore(kind))).toEqual([]);
  });

  it('fails a store whose commitAll stores the rows that fit', async () => {
    const shared = sharedStore('commitAll');
    shared.around = async (method, call, [rows]) => {
      const result = await call();
      if (method === 'commitAll' && !result)
        await shared.inner.create(rows.filter(({ revision }) => revision === 1));
      return result;
    };
    expect(await failedChecks(shared)).toContain('a commit that cannot store everything stores nothing');
  });

  it('fails every check that writes, if a write gives plaintext', async () => {
    const encrypt = vi.spyOn(FieldEncrypter.prototype, 'encrypt').mockImplementation(async (note) => note);
    onTestFinished(() => encrypt.mockRestore());
    const passed = [];
    for (const { name, run } of checksOver(sharedStore())) {
      encrypt.mockClear();
      const failure = await run().catch((error) => error);
      if (encrypt.mock.calls.length > 0 && !/other than ciphertext/.test(failure?.message)) passed.push(name);
    }
    expect(passed).toEqual([]);
  });

  it('fails a store that overwrites keys', async () => {
    const shared = sharedStore();
    const rows = new Map();
    shared.around = async (method, call, [given]) => {
      if (method === 'read') return given.flatMap((address) => rows.get(address) ?? []);
      if (method !== 'create' && method !== 'replace') return call();
      // Every racing writer finds the key missing before the first one has stored it.
      await setImmediate();
      for (const row of [given].flat()) rows.set(row.address, row);
      return true;
    };
    expect(await failedChecks(shared)).toEqual([
      expect.stringMatching(/^racing first writers/),
      expect.stringMatching(/never overwrites/),
    ]);
  });

  it('fails a store that reads an outage as absence', async () => {
    const shared = sharedStore();
    const { read } = shared.store;
    shared.store.read = (addresses) => read(addresses).catch(() => []);
    expect(await failedChecks(shared)).toEqual([expect.stringMatching(/^an outage throws/)]);
  });
});
