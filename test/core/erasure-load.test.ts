import { setImmediate } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { Walk } from '../../lib/core/objects/walk/walk';
import { engineOver, failureOf, kitOn, Note, sharedStore } from '../support/kit';
import { STORE_KINDS } from '../support/map-store';

const idsOf = (length: number) => Array.from({ length }, (_, index) => `s${index}`);

describe('erasures that wait together', () => {
  it('commit together, each with its own receipt', async () => {
    const shared = sharedStore('commitAll');
    const { keys, write } = kitOn(shared.engine());
    await write('s0', 'x');
    const receipts = await Promise.all(
      [...idsOf(100), 's0'].map((id, at) => keys.eraseSubject(id, { reason: `${at}` })),
    );
    expect(receipts.map(({ sequence, reason }) => [sequence, reason])).toEqual(
      receipts.map((_, at) => [at + 1, `${at}`]),
    );
    expect([0, 1, 100].map((at) => receipts[at].keys[0].outcome)).toEqual([
      'destroyed',
      'never-existed',
      'already-erased',
    ]);
    expect(await keys.verifyLedger(receipts)).toMatchObject({ valid: true, records: 101 });
    // The second erasure of one subject must see the first.
    expect(shared.calls.filter((method) => method === 'commitAll')).toHaveLength(2);
  });

  it('do not each wait for the time-outs of all before them', async () => {
    const shared = sharedStore('commit');
    const { keys, engine } = kitOn(shared.engine({ timeoutMs: 50 }));
    await engine.open();
    shared.around = (method, call) => (method === 'commit' ? new Promise(() => undefined) : call());
    await Promise.all(idsOf(20).map((id) => failureOf(keys.eraseSubject(id))));
    expect(shared.calls.filter((method) => method === 'commit').length).toBeLessThanOrEqual(2);
    shared.around = (_method, call) => call();
    expect((await keys.eraseSubject('a')).sequence).toBe(1);
  });
});

describe.each(STORE_KINDS)('erasures on a store with %s', (kind) => {
  it('give a far instance its turn while a near one erases a list', async () => {
    const shared = sharedStore(kind);
    const delayed = (wait: () => Promise<unknown>) => {
      const call =
        (method) =>
        (...args) =>
          wait().then(() => shared.store[method](...args));
      return kitOn(
        engineOver(Object.fromEntries(Object.keys(shared.store).map((name) => [name, call(name)]))),
      ).keys;
    };
    // Turns of the event loop, so that the near one stays the faster however loaded the machine is.
    const near = delayed(setImmediate);
    const far = delayed(async () => {
      for (let turn = 0; turn < 20; turn++) await setImmediate();
    });
    let isListing = true;
    const listed = (async () => {
      for (let count = 0; ; count++)
        if (isListing) await near.deleteKey(`listed-${count}`);
        else return count;
    })();
    try {
      for (const id of idsOf(3)) await far.deleteKey(id);
    } finally {
      isListing = false;
    }
    const records = (await listed) + 3;
    expect(await near.verifyLedger()).toMatchObject({ valid: true, records });
    expect(shared.inner.rows.get('store').body).not.toContain('queue');
  });

  it('pass over the ticket of an instance that has crashed', async () => {
    const shared = sharedStore(kind);
    const { keys, engine } = kitOn(shared.engine());
    await engine.open();
    await engine.keys.header.update(() => ({ queue: [{ id: 'crashed', forMs: 30 }] }));
    expect((await keys.eraseSubject('a')).sequence).toBe(1);
    expect(engine.keys.header.fields.queue).toEqual([]);
  });
});

describe('a large read', () => {
  it.each(['here', 'elsewhere'])(
    'does again only the values of subjects who are erased %s meanwhile',
    async (where) => {
      const shared = sharedStore('commitAll');
      const { encrypter, keys, engine } = kitOn(shared.engine({ maxStalenessMs: 0 }));
      const eraser = where === 'here' ? keys : kitOn(shared.engine({ maxStalenessMs: 0 })).keys;
      const notes = await encrypter.encrypt(idsOf(30).map((id) => new Note(id, 'x')));
      // A legacy decrypter is awaited at the end of each pass over its value.
      let passes = 0;
      const legacyDecrypter = async () => void (await eraser.eraseSubject(`s${passes++}`));
      const read = await kitOn(engine, { legacyDecrypter }).encrypter.decrypt([
        ...notes,
        new Note('s29', 'clear'),
      ]);
      expect([passes, read.map(({ text }) => text)]).toEqual([
        1,
        ['[erased]', ...Array(29).fill('x'), 'clear'],
      ]);
    },
  );

  it('does again only the slices that hold them', async () => {
    const { encrypter, keys, write } = kitOn(sharedStore('commitAll').engine());
    const ids = idsOf(20);
    const stored = await Promise.all(ids.map((id) => write(id, 'x')));
    const [done, texts] = [[], []];
    await encrypter.codec.decryptInSlices(
      () => ids,
      ids.length,
      async (slice, decrypt) => {
        const walk = new Walk(encrypter.schema, { purpose: 'decrypt', groups: undefined });
        walk.addTarget(new Note(ids[slice], stored[slice]), undefined, undefined);
        await walk.finish();
        await decrypt(walk.values);
        texts[slice] = walk.values[0].value;
        if (done.push(slice) === 10) await keys.eraseSubject('s3');
      },
    );
    expect(done).toEqual([...ids.keys(), 3]);
    expect(texts).toEqual(Array(20).fill('x').with(3, '[erased]'));
  });
});
