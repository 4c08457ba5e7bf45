import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { setTimeout as sleep } from 'node:timers/promises';
import { inspect } from 'node:util';
import { describe, expect, it } from 'vitest';
import { DataException, KeyStoreUnavailableException, SubjectErasedException } from '../../lib/core';
import { failureOf, gate, kitOn, Note, sharedStore } from '../support/kit';
import { STORE_KINDS } from '../support/map-store';

const NEVER_STALE = { maxStalenessMs: 600_000 };

describe.each(STORE_KINDS)('the key cache, on a store with %s', (kind) => {
  it('asks once for all keys of a call, once for simultaneous calls, and then not at all', async () => {
    const shared = sharedStore(kind);
    const notes = await kitOn(shared.engine()).encrypter.encrypt(
      Array.from({ length: 900 }, (_, id) => new Note(id, 'x')),
    );
    const batchesRead = async (targets: unknown[]) => {
      const { engine, encrypter } = kitOn(shared.engine(NEVER_STALE));
      await engine.open();
      const sizes = [];
      shared.around = (_method, call, [addresses]) => (sizes.push(addresses?.length), call());
      await Promise.all(targets.map((target) => encrypter.decrypt(target, { copy: true })));
      await encrypter.decrypt(notes, { copy: true });
      return [...sizes];
    };
    expect(await batchesRead([notes])).toEqual([900]);
    expect((await batchesRead([notes, notes, notes[5]])).reduce((sum, size) => sum + size)).toBe(900);
  });

  it('does not ask for a key that another call has fetched while this one was busy', async () => {
    const shared = sharedStore(kind);
    shared.store.batchSize = 8;
    const notes = await kitOn(shared.engine()).encrypter.encrypt(
      Array.from({ length: 16 }, (_, id) => new Note(id, 'x')),
    );
    const { engine, encrypter } = kitOn(shared.engine(NEVER_STALE));
    await engine.open();
    const asked = [];
    shared.around = async (_method, call, [addresses]) => {
      if (asked.push(...addresses) === 8) await encrypter.decrypt(notes.slice(8), { copy: true });
      return call();
    };
    await encrypter.decrypt(notes, { copy: true });
    expect(asked).toHaveLength(16);
  });

  it('stays within its size, also in a call that needs more keys than that', async () => {
    const { engine, encrypter } = kitOn(sharedStore(kind).engine({ cacheSize: 10 }));
    const notes = () => Array.from({ length: 100 }, (_, id) => new Note(id, 'x'));
    expect(await encrypter.decrypt(await encrypter.encrypt(notes()))).toEqual(notes());
    expect((await engine.health()).cachedKeys).toBe(10);
  });

  it('uses no key before it is stored, and keeps none whose storing failed', async () => {
    const shared = sharedStore(kind);
    const { engine, write } = kitOn(shared.engine());
    await engine.open();
    shared.around = (method, call) =>
      method === 'create' ? Promise.reject(new Error('rolled back')) : call();
    expect(await failureOf(write('a', 'x'))).toBeInstanceOf(KeyStoreUnavailableException);
    shared.around = (_method, call) => call();
    expect(await kitOn(shared.engine()).read('a', await write('a', 'x'))).toBe('x');
  });

  it('fails in an outage once it may be stale, and recovers', async () => {
    const shared = sharedStore(kind);
    const { write, read } = kitOn(shared.engine({ maxStalenessMs: 20 }));
    const stored = await write('a', 'x');
    shared.isDown = true;
    await sleep(30);
    for (const error of [await failureOf(read('a', stored)), await failureOf(write('a', 'y'))]) {
      expect(error).toBeInstanceOf(KeyStoreUnavailableException);
      expect(error).not.toBeInstanceOf(DataException);
    }
    shared.isDown = false;
    expect(await read('a', stored)).toBe('x');
  });

  it('does not take back a key that was erased during its look-up', async () => {
    const shared = sharedStore(kind);
    const stored = await kitOn(shared.engine()).write('a', 'x');
    const { engine, read, keys } = kitOn(shared.engine(NEVER_STALE));
    await engine.open();
    const [fetched, released] = [gate(), gate()];
    shared.around = async (_method, call) => {
      shared.around = (_method, next) => next();
      const rows = await call();
      fetched.open();
      await released.opened;
      return rows;
    };
    const reading = read('a', stored);
    await fetched.opened;
    await keys.eraseSubject('a');
    released.open();
    expect([await reading, await read('a', stored)]).toEqual(['[erased]', '[erased]']);
  });

  it('does not take back a key that another instance erased during its look-up', async () => {
    const shared = sharedStore(kind);
    const there = kitOn(shared.engine());
    const stored = await there.write('a', 'x');
    const { engine, read, write } = kitOn(shared.engine({ maxStalenessMs: 0 }));
    await engine.open();
    shared.around = async (method, call, [addresses]) => {
      const result = await call();
      if (method !== 'read' || addresses[0] === 'store') return result;
      shared.around = (_method, next) => next();
      // So many that the cache is cleared whole, and learns nothing about this one key.
      for (const id of ['a', 'b', 'c']) await there.keys.eraseSubject(id);
      await shared.inner.appendLedger({ sequence: 4, body: 'unreadable' });
      await write('other', 'x');
      return result;
    };
    expect([await read('a', stored), await read('a', stored)]).toEqual(['[erased]', '[erased]']);
  });

  it('starts a call again whose cached key is erased while it waits for another', async () => {
    const shared = sharedStore(kind);
    const notes = await kitOn(shared.engine()).encrypter.encrypt([new Note('a', 'x'), new Note('b', 'y')]);
    const { encrypter, read, keys } = kitOn(shared.engine(NEVER_STALE));
    await read('a', notes[0].text);
    shared.around = async (_method, call) => {
      shared.around = (_method, next) => next();
      await keys.eraseSubject('a');
      return call();
    };
    expect((await encrypter.decrypt(notes)).map(({ text }) => text)).toEqual(['[erased]', 'y']);
  });

  it('rewraps a key that landed under a retired master key before it uses it', async () => {
    const shared = sharedStore(kind);
    shared.store.scan = async () => [];
    const [before, after] = ['01', '02'].map((byte) => byte.repeat(32));
    const { engine, write } = kitOn(shared.engine({ masterKey: [after, before], maxStalenessMs: 0 }));
    await kitOn(shared.engine({ masterKey: before, maxStalenessMs: 0 })).write('late', 'x');
    await engine.rewrap();
    expect(await kitOn(shared.engine({ masterKey: after })).read('late', await write('late', 'y'))).toBe('y');
  });

  it('learns of every erasure elsewhere, however many came in between', async () => {
    const shared = sharedStore(kind);
    shared.store.batchSize = 8;
    const [here, there] = [
      kitOn(shared.engine({ maxStalenessMs: 10 })),
      kitOn(shared.engine({ maxStalenessMs: 10 })),
    ];
    for (const erasures of [1, 30]) {
      const ids = Array.from({ length: erasures }, (_, index) => `${erasures}-${index}`);
      const stored = await Promise.all(ids.map((id) => here.write(id, 'x')));
      await Promise.all(ids.map((id) => there.keys.eraseSubject(id)));
      await sleep(15);
      expect(new Set(await Promise.all(ids.map((id, at) => here.read(id, stored[at]))))).toEqual(
        new Set(['[erased]']),
      );
      expect(await failureOf(here.write(ids[0], 'late'))).toBeInstanceOf(SubjectErasedException);
    }
  });

  it('reads a key that was rotated elsewhere at once', async () => {
    const shared = sharedStore(kind);
    const [here, there] = [kitOn(shared.engine(NEVER_STALE)), kitOn(shared.engine(NEVER_STALE))];
    const old = await here.write('a', 'old');
    await there.keys.rotate('a');
    const fresh = await there.write('a', 'new');
    expect(fresh.slice(0, 18)).not.toBe(old.slice(0, 18));
    expect([await here.read('a', fresh), await there.read('a', old)]).toEqual(['new', 'old']);
  });

  it('writes with no destroyed key after reinstate has returned', async () => {
    const shared = sharedStore(kind);
    const [here, there] = [
      kitOn(shared.engine({ maxStalenessMs: 300 })),
      kitOn(shared.engine({ maxStalenessMs: 5 })),
    ];
    await here.write('a', 'old');
    await there.keys.eraseSubject('a');
    await there.keys.reinstate('a');
    expect(await there.read('a', await here.write('a', 'new'))).toBe('new');
  });

  it('replaces no key and erases nobody when a lagging replica says that a key is absent', async () => {
    const shared = sharedStore(kind);
    const stored = await kitOn(shared.engine()).write('a', 'x');
    const { engine, read, write } = kitOn(shared.engine(NEVER_STALE));
    await engine.open();
    let lags = Infinity;
    shared.around = (method, call) => (method === 'read' && lags-- > 0 ? Promise.resolve([]) : call());
    expect((await failureOf(read('a', stored))).code).toBe('GDPR-5002');
    lags = 3;
    const second = await write('a', 'y');
    expect(
      await Promise.all([stored, second].map((value) => kitOn(shared.engine()).read('a', value))),
    ).toEqual(['x', 'y']);
  });

  it('does not take an erased key back from a lagging replica', async () => {
    const shared = sharedStore(kind);
    const { engine, read, write, keys } = kitOn(shared.engine(NEVER_STALE));
    const stored = await write('a', 'x');
    const before = await shared.inner.read([engine.keys.header.addressOf('a')]);
    await keys.eraseSubject('a');
    shared.around = (method, call) => (method === 'read' ? Promise.resolve(before) : call());
    expect(await read('a', stored)).toBe('[erased]');
  });

  it("repeats no key and no password from a driver's error", async () => {
    const shared = sharedStore(kind);
    const { engine, write } = kitOn(shared.engine());
    await engine.open();
    let material: string;
    shared.around = (method, call, [rows]) => {
      if (method !== 'create') return call();
      material = JSON.parse(rows[0].body).keys[0].material;
      throw new Error(`db://user:hunter2@host refused ${material} in ${rows[0].body}`);
    };
    const printed = inspect(await failureOf(write('a', 'x')));
    expect(['refused', material, 'hunter2'].map((text) => printed.includes(text))).toEqual([
      true,
      false,
      false,
    ]);
  });

  it('notices a store that was emptied under it, and one that hangs', async () => {
    const shared = sharedStore(kind);
    const { write, keys } = kitOn(shared.engine({ maxStalenessMs: 0, timeoutMs: 50 }));
    await write('a', 'x');
    shared.around = (method, call) => (method === 'read' ? Promise.resolve([]) : call());
    expect((await failureOf(keys.eraseSubject('a'))).code).toBe('GDPR-5004');
    shared.around = () => new Promise(() => undefined);
    expect((await failureOf(write('a', 'x'))).message).toMatch(/5001.*no answer within 50 ms/);
  });

  it('publishes counters and timings', async () => {
    const seen = { cache: [], store: [], erasure: [] };
    const listener = (message, name) => seen[name.split(':')[1]].push(message);
    for (const name in seen) subscribe(`nestjs-gdpr:${name}`, listener);
    const { write, keys } = kitOn();
    await write('a', 'x');
    await write('a', 'y');
    await keys.eraseSubject('a');
    for (const name in seen) unsubscribe(`nestjs-gdpr:${name}`, listener);
    expect(seen.cache).toEqual([
      { hits: 0, misses: 1 },
      { hits: 1, misses: 0 },
    ]);
    expect(seen.store).toContainEqual({ operation: 'create', failed: false, durationMs: expect.any(Number) });
    expect(seen.erasure).toEqual([{ destroyedKeys: 1, durationMs: expect.any(Number) }]);
  });
});
