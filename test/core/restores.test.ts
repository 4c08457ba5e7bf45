import { describe, expect, it, vi } from 'vitest';
import { KeyStoreUnavailableException } from '../../lib/core';
import { failureOf, gate, kitOn, listOf, Note, sharedStore, warnings } from '../support/kit';
import { STORE_KINDS } from '../support/map-store';

const WENT_BACK = 'GDPR-5008';

describe.each(STORE_KINDS)('an instance whose store with %s goes back', (kind) => {
  const setUp = async () => {
    const shared = sharedStore(kind);
    const instance = (maxStalenessMs = 0) => kitOn(shared.engine({ maxStalenessMs }));
    const here = instance();
    const stored = await here.write('old', 'x');
    return { shared, instance, here, stored, warned: warnings(), restore: shared.inner.backUp() };
  };

  it('stops and says why, once, if an erasure is lost', async () => {
    const { here, stored, restore, warned } = await setUp();
    await here.keys.eraseSubject('old');
    restore();
    const { read, write, keys } = here;
    for (const call of [read('old', stored), write('b', 'x'), keys.eraseSubject('b'), keys.isErased('b')].map(
      failureOf,
    )) {
      expect(await call).toBeInstanceOf(KeyStoreUnavailableException);
      expect((await call).code).toBe(WENT_BACK);
    }
    expect(await here.engine.health()).toMatchObject({
      status: 'down',
      message: expect.stringMatching(/gone back.*ledger replay/),
    });
    expect((await keys.verifyLedger()).problem).toMatch(/cut off/);
    expect(warned).toEqual([expect.stringContaining(WENT_BACK)]);
  });

  it('stops if the keys were restored and the ledger was not', async () => {
    const { shared, instance, here, stored, restore } = await setUp();
    await instance().keys.eraseSubject('old');
    await here.engine.health();
    const { ledger } = shared.inner;
    restore();
    shared.inner.ledger = ledger;
    expect((await failureOf(here.read('old', stored))).message).toMatch(/5008.*lost an erasure/);
  });

  it('stops if the ledger was restored and the keys were not, also when it has grown again', async () => {
    const { shared, instance, here, stored } = await setUp();
    await here.keys.eraseSubject('other');
    shared.inner.ledger = [];
    await instance().keys.eraseSubject('old');
    expect((await failureOf(here.read('old', stored))).message).toMatch(/5008.*lost ledger record 1/);
  });

  it('stops if a key that it made is lost, also when the key has since been made again', async () => {
    const { instance, here, restore } = await setUp();
    await here.write('late', 'x');
    restore();
    await instance().write('late', 'y');
    expect((await failureOf(here.write('late', 'z'))).message).toMatch(/5008.*lost a key/);
  });

  it('stops if a key is lost that it only read, among many older ones, from a writer whose clock is behind', async () => {
    const { shared, instance, here } = await setUp();
    const writer = instance(1000);
    const older = [];
    for (let id = 0; id < 100; id++) older.push(new Note(id, await writer.write(id, 'x')));
    const restore = shared.inner.backUp();
    const clock = vi.spyOn(Date, 'now').mockReturnValue(Date.now() - 3_600_000);
    const late = new Note(
      'late',
      await instance()
        .write('late', 'x')
        .finally(() => clock.mockRestore()),
    );
    await here.encrypter.decrypt([late, ...older]);
    const sizes = [];
    shared.around = (method, call, [addresses]) => (
      method === 'read' && sizes.push(addresses.length),
      call()
    );
    await here.write('old', 'x');
    // The header, and the latest key of each of the three writers.
    expect(Math.max(...sizes)).toBe(4);
    restore();
    expect((await failureOf(here.write('late', 'y'))).code).toBe(WENT_BACK);
  });

  it('stops if the lost key was made by a release that stamps nothing', async () => {
    const { shared, instance, here, restore } = await setUp();
    const stored = await instance().write('late', 'x');
    const row = shared.inner.rows.get(here.engine.keys.header.addressOf('late'));
    shared.inner.rows.set(row.address, {
      ...row,
      body: JSON.stringify({ ...JSON.parse(row.body), stamp: undefined }),
    });
    await here.read('late', stored);
    restore();
    expect((await failureOf(here.write('late', 'y'))).code).toBe(WENT_BACK);
  });

  it('is not misled by a key that it made after the restore', async () => {
    const { instance, restore } = await setUp();
    const { write, engine } = instance(600_000);
    await engine.open();
    await write('lost', 'x');
    const header = await engine.keys.client.readRow('store');
    restore();
    await engine.keys.client.store.replace(header);
    await write('since', 'x');
    expect((await engine.health()).message).toMatch(/lost a key/);
  });

  it('is not misled by the tombstone that a replay leaves in place of its latest key', async () => {
    const { instance, here, restore } = await setUp();
    for (const id of ['lost', 'latest']) await here.write(id, 'x');
    await here.keys.eraseSubject('latest');
    const records = await listOf(here.keys.exportErasures());
    restore();
    await instance().keys.replayErasures(records);
    expect((await failureOf(here.write('lost', 'y'))).code).toBe(WENT_BACK);
  });

  it('goes on by itself once the store has all that it had', async () => {
    const { shared, instance, here, stored, restore } = await setUp();
    await here.keys.eraseSubject('old');
    const records = await listOf(here.keys.exportErasures());
    const backToPrimary = shared.inner.backUp();
    for (const repair of [backToPrimary, () => instance().keys.replayErasures(records)]) {
      restore();
      expect((await here.engine.health()).status).toBe('down');
      await repair();
      expect(await here.read('old', stored)).toBe('[erased]');
    }
  });

  it('goes on after a replay of its own, but only if that held every erasure', async () => {
    const { instance, here, stored, restore } = await setUp();
    await here.write('lost', 'x');
    for (const id of ['other', 'old']) await here.keys.eraseSubject(id);
    const records = await listOf(here.keys.exportErasures());
    restore();
    await here.keys.replayErasures(records.slice(0, 1));
    expect((await failureOf(here.read('old', stored))).code).toBe(WENT_BACK);
    await here.keys.replayErasures(records);
    expect(await here.read('old', stored)).toBe('[erased]');
    expect(await instance().read('lost', await here.write('lost', 'y'))).toBe('y');
  });

  it('takes a late answer for no restore, and does not go back to it', async () => {
    const shared = sharedStore(kind);
    shared.store.scan = (after, limit) => shared.inner.scan(after, limit);
    const [before, after] = ['01', '02'].map((byte) => byte.repeat(32));
    await kitOn(shared.engine({ masterKey: before, maxStalenessMs: 0 })).engine.open();
    const { engine, write } = kitOn(shared.engine({ masterKey: [after, before], maxStalenessMs: 0 }));
    await engine.open();
    const released = gate();
    shared.around = async (_method, call) => {
      shared.around = (_method, next) => next();
      return call().finally(() => released.opened);
    };
    const late = engine.keys.header.refresh();
    await engine.rewrap();
    released.open();
    expect((await late).secret.master).toBe(JSON.parse(shared.inner.rows.get('store').body).secret.master);
    expect(await kitOn(shared.engine({ masterKey: after })).read('a', await write('a', 'x'))).toBe('x');
  });

  it('does not trust a header that was late when it connected', async () => {
    const shared = sharedStore(kind);
    shared.store.scan = (after, limit) => shared.inner.scan(after, limit);
    const [before, after] = ['01', '02'].map((byte) => byte.repeat(32));
    const instance = (masterKey) => kitOn(shared.engine({ masterKey, maxStalenessMs: 50 }));
    await instance(before).engine.open();
    shared.around = async (_method, call) => {
      shared.around = (_method, next) => next();
      return call().finally(() => instance([after, before]).engine.rewrap());
    };
    const stored = await instance([after, before]).write('a', 'x');
    expect(await instance(after).read('a', stored)).toBe('x');
  });

  it('makes no trip to the store for a warm write', async () => {
    const { shared, instance } = await setUp();
    const { write } = instance(600_000);
    await write('a', 'x');
    shared.calls.length = 0;
    await write('a', 'y');
    expect(shared.calls).toEqual([]);
  });
});
