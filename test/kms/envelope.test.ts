import { performance } from 'node:perf_hooks';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { ConfigurationException, ErrorCode } from '../../lib/core';
import { EnvelopeMasterKey } from '../../lib/kms';
import { failureOf, gate, warnings } from '../support/kit';
import { notes, watchedKey, wrappableStore } from '../support/kms/kit';

const MINUTE = 60_000;
const disabled = () =>
  Promise.reject(new ConfigurationException(ErrorCode.KeyStoreMisconfigured, 'disabled'));
const down = () => Promise.reject(new Error('connection refused'));

function movableClock() {
  const now = performance.now.bind(performance);
  let offset = 0;
  const spy = vi.spyOn(performance, 'now').mockImplementation(() => now() + offset);
  onTestFinished(() => spy.mockRestore());
  return (ms: number) => void (offset += ms);
}

function setUp() {
  const [store, inner] = [wrappableStore(), watchedKey()];
  const start = (options = {}) => store.instance(new EnvelopeMasterKey(inner), options);
  return { store, inner, start };
}

describe('the calls to the master key', () => {
  it('are one for each start, whatever the number of subjects and of the instances that wrote them', async () => {
    const { store, inner, start } = setUp();
    const stored = await start().encrypter.encrypt(notes(1500));
    expect(inner.calls).toEqual(['wrap', 'unwrap']);
    for (const prefix of 'abc') stored.push(...(await start().encrypter.encrypt(notes(5, prefix))));

    inner.calls.length = 0;
    const { read } = start();
    expect(await Promise.all(stored.map(({ id, text }) => read(id, text)))).toEqual(stored.map(() => 'x'));
    expect(inner.calls).toEqual(['unwrap']);
    expect(store.branches()).toHaveLength(1);
  });

  it('lead to one branch key when instances set the store up together', async () => {
    const { store, start } = setUp();
    await Promise.all([...'abcdef'].map((id) => start().write(id, 'x')));
    expect(store.branches()).toEqual([expect.any(String)]);
  });

  it("stay as few behind a master key of the user's that delegates", async () => {
    const { store, inner } = setUp();
    const start = () => {
      const envelope = new EnvelopeMasterKey(inner);
      return store.instance({
        id: 'own',
        wrap: envelope.wrap.bind(envelope),
        unwrap: envelope.unwrap.bind(envelope),
      });
    };
    const stored = [
      ...(await start().encrypter.encrypt(notes(20))),
      ...(await start().encrypter.encrypt(notes(20, 'b'))),
    ];
    inner.calls.length = 0;
    expect(await start().encrypter.decrypt(stored)).toEqual([...notes(20), ...notes(20, 'b')]);
    expect(inner.calls).toEqual(['unwrap']);
  });

  it('are one for any number of rows with a forged branch key, and the other rows still read', async () => {
    const { store, inner, start } = setUp();
    const { encrypter, engine } = start();
    const stored = await encrypter.encrypt(notes(40));
    for (const { id } of stored.slice(20)) {
      const address = engine.keys.header.addressOf(id);
      const body = store.bodyAt(address);
      store.put(address, { ...body, keys: [{ ...body.keys[0], branch: 'Zm9yZ2Vk' }] });
    }
    const frozen = vi.spyOn(performance, 'now').mockReturnValue(performance.now());
    onTestFinished(() => frozen.mockRestore());
    inner.calls.length = 0;
    const { read } = start();
    const results = await Promise.all(stored.map(({ id, text }) => read(id, text).catch(({ code }) => code)));
    expect(results).toEqual([...Array(20).fill('x'), ...Array(20).fill('GDPR-5003')]);
    expect(inner.calls).toEqual(['unwrap', 'unwrap']);
  });
});

describe('wrap and unwrap', () => {
  it('bind a key to its row, its store and its master key', async () => {
    const item = { bytes: Buffer.from('key'), context: Buffer.from('row') };
    const [bytes] = await new EnvelopeMasterKey(watchedKey()).wrap([item], 'store');
    const other = new EnvelopeMasterKey(watchedKey());
    const wrapped = { ...item, bytes };
    const damaged = [0, 1, 30, bytes.length - 1].map((end) => ({ ...item, bytes: bytes.subarray(0, end) }));
    expect(
      await other.unwrap([...damaged, { bytes, context: Buffer.from('other') }, wrapped], 'store'),
    ).toEqual([...Array(5).fill(undefined), item.bytes]);
    expect(await other.unwrap([wrapped], 'another store')).toEqual([undefined]);
    expect(await new EnvelopeMasterKey(watchedKey(2)).unwrap([wrapped], 'store')).toEqual([undefined]);
  });

  it('store nothing under a master key that gives other bytes back', async () => {
    const store = wrappableStore();
    const faulty = { ...watchedKey(), unwrap: async () => [Buffer.alloc(32)] };
    await expect(store.instance(new EnvelopeMasterKey(faulty)).write('a', 'x')).rejects.toThrow(
      /does not give back/,
    );
    expect(store.inner.rows.size).toBe(0);
  });

  it.each([
    [undefined, {}],
    ['0f'.repeat(32), {}],
    [watchedKey(), { cacheMs: 0 }],
    [watchedKey(), { cacheMS: 5 }],
    [watchedKey(), { id: '' }],
  ])('are not reached with bad options (%#)', (key: any, options: any) => {
    expect(() => new EnvelopeMasterKey(key, options)).toThrow(/^GDPR-4001/);
  });
});

describe('a master key that stops answering', () => {
  it('ends the use of cached keys after five minutes, and they return with it', async () => {
    const { inner, start } = setUp();
    const advance = movableClock();
    const { read, write, engine, keys } = start();
    const stored = await write('a', 'x');
    inner.before = down;
    advance(4 * MINUTE);
    expect(await read('a', stored)).toBe('x');

    advance(MINUTE);
    expect((await failureOf(read('a', stored))).code).toBe('GDPR-5001');
    expect((await failureOf(write('a', 'y'))).code).toBe('GDPR-5001');
    expect((await engine.health()).status).toBe('down');
    expect((await keys.eraseSubject('b')).keys).toHaveLength(1);
    inner.before = async () => undefined;
    expect(await read('a', stored)).toBe('x');
  });

  it('takes effect with the first renewal that it refuses', async () => {
    const { inner, start } = setUp();
    const advance = movableClock();
    const { read, write } = start();
    const stored = await write('a', 'x');
    inner.before = disabled;
    advance(2.5 * MINUTE);
    await vi.waitFor(() => expect(read('a', stored)).rejects.toThrow(/disabled/), { timeout: 60_000 });
  });

  it('delays no read while the branch key is renewed', async () => {
    const { inner, start } = setUp();
    const advance = movableClock();
    const { read, write } = start();
    const stored = await write('a', 'x');
    const slow = gate();
    inner.before = () => slow.opened;
    inner.calls.length = 0;
    advance(3 * MINUTE);
    expect([await read('a', stored), await read('a', stored)]).toEqual(['x', 'x']);
    slow.open();
    await new Promise(setImmediate);
    advance(2.1 * MINUTE);
    inner.before = down;
    expect(await read('a', stored)).toBe('x');
    expect(inner.calls).toEqual(['unwrap']);
  });

  it('has its request cancelled at the deadline, so that the next call does not wait behind it', async () => {
    const { inner, start } = setUp();
    const stored = await start().write('a', 'x');
    const signals: AbortSignal[] = [];
    inner.before = (signal) => new Promise(() => signals.push(signal));
    const { read } = start({ timeoutMs: 1000 });
    expect((await failureOf(read('a', stored))).code).toBe('GDPR-5001');
    await vi.waitFor(() => expect(signals.map(({ aborted }) => aborted)).toEqual([true]));
    inner.before = async () => undefined;
    await vi.waitFor(async () => expect(await read('a', stored)).toBe('x'), { timeout: 20_000 });
  });
});

describe('rewrap', () => {
  it('moves every key to a new branch key, which running instances then use', async () => {
    const { store, inner, start } = setUp();
    const running = start();
    const stored = await running.encrypter.encrypt(notes(30));
    const [before] = store.branches();
    inner.calls.length = 0;
    expect(await start().engine.rewrap()).toEqual({ scanned: 30, rewrapped: 30 });
    expect(inner.calls).toEqual(['unwrap', 'wrap', 'unwrap']);

    stored.push(...(await running.encrypter.encrypt(notes(5, 'new'))));
    expect(store.branches()).toHaveLength(1);
    expect(store.branches()).not.toContain(before);
    expect(await start().encrypter.decrypt(stored)).toEqual([...notes(30), ...notes(5, 'new')]);
  });

  it('finishes an interrupted rotation before it starts another', async () => {
    const { store, start } = setUp();
    const stored = await start().encrypter.encrypt(notes(600));
    const stop = new AbortController();
    await failureOf(start().engine.rewrap({ signal: stop.signal, onProgress: () => stop.abort() }));
    expect(await start().encrypter.decrypt(stored)).toEqual(notes(600));
    expect(store.branches()).toHaveLength(2);
    const { branch } = store.bodyAt('store').secret;
    expect((await start().engine.rewrap()).rewrapped).toBe(100);
    expect(store.branches()).toEqual([branch]);
  });

  it('brings a key that lands behind it under the new branch key', async () => {
    const { store, start } = setUp();
    const late = start();
    await late.engine.open();
    const [sent, landing] = [gate(), gate()];
    store.around = async (method, call) => {
      if (method !== 'create') return call();
      sent.open();
      return landing.opened.then(call);
    };
    const writing = late.write('a', 'x');
    await sent.opened;
    await start().engine.rewrap();
    landing.open();
    expect(await start().read('a', await writing)).toBe('x');
    expect(store.branches()).toHaveLength(1);
  });

  it('leads from no master key to a plain one, to its envelope, to another and back', async () => {
    warnings();
    const [store, first, second] = [wrappableStore(), watchedKey(1), watchedKey(2)];
    const stored = await store.instance().write('a', 'x');
    let present = [];
    for (const next of [first, new EnvelopeMasterKey(first), new EnvelopeMasterKey(second), second]) {
      await store.instance([next, ...present]).engine.rewrap();
      expect(await store.instance(next).read('a', stored)).toBe('x');
      present = [next];
    }
    expect(store.branches()).toEqual([undefined]);
  });
});
