import { expect, it } from 'vitest';
import { failureOf, gate, warnings } from '../support/kit';
import { notes, wrappableStore } from '../support/kms/kit';

const [MASTER, NEXT] = ['01'.repeat(32), '02'.repeat(32)];
const PLANTED = { id: '0123456789ab', material: Buffer.alloc(32, 7).toString('base64') };

async function setUp() {
  const store = wrappableStore();
  const running = store.instance(MASTER);
  await running.engine.open();
  const addressOf = (id: string) => running.engine.keys.header.addressOf(id);
  const plant = (id: string, others = []) =>
    store.put(addressOf(id), { v: 1, epoch: 0, keys: [...others, PLANTED], destroyed: [] });
  const changeHeader = (changes: object) => store.put('store', { ...store.bodyAt('store'), ...changes });
  return { store, running, addressOf, plant, changeHeader };
}

it('refuses a planted key for its subject alone, who can write again once the row is deleted', async () => {
  const { store, running, plant, addressOf } = await setUp();
  plant('a');
  const [refused, written] = await Promise.all([failureOf(running.write('a', 'x')), running.write('b', 'x')]);
  expect(refused.code).toBe('GDPR-5015');
  expect(refused.message).toContain(addressOf('a'));
  expect(await running.read('b', written)).toBe('x');
  store.inner.rows.delete(addressOf('a'));
  expect((await running.engine.health()).status).toBe('up');
  expect(await running.read('a', await running.write('a', 'x'))).toBe('x');
});

it("refuses a key planted beside the subject's own, and still erases the subject", async () => {
  const { store, running, plant, addressOf } = await setUp();
  const stored = await running.write('a', 'x');
  plant('a', store.bodyAt(addressOf('a')).keys);
  const { read, keys } = store.instance(MASTER);
  expect((await failureOf(read('a', stored))).code).toBe('GDPR-5015');
  await keys.eraseSubject('a');
  expect(await read('a', stored)).toBe('[erased]');
});

it('refuses a key that is planted while the subject is being created', async () => {
  const { store, running, plant } = await setUp();
  store.around = (method, call) => {
    if (method === 'create') plant('a');
    return call();
  };
  expect((await failureOf(running.write('a', 'x'))).code).toBe('GDPR-5015');
});

it('does not wrap a planted key in a rotation or a rewrap, unless it is told to accept it', async () => {
  const { store, running, plant, addressOf } = await setUp();
  await running.write('b', 'x');
  plant('a');
  expect((await failureOf(running.keys.rotate('a'))).code).toBe('GDPR-5015');
  expect((await failureOf(store.instance([NEXT, MASTER]).engine.rewrap())).message).toMatch(
    /^GDPR-5015: All keys were rewrapped but 1/,
  );
  expect(store.bodyAt(addressOf('a')).keys[0]).toEqual(PLANTED);

  await store.instance([NEXT, MASTER], { unwrappedKeys: 'accept' }).engine.rewrap();
  expect(await store.instance(NEXT).write('a', 'x')).toMatch(/^gdpr2:/);
});

it('accepts unwrapped keys until the first rewrap has ended', async () => {
  const warned = warnings();
  const store = wrappableStore();
  const stored = await store.instance().encrypter.encrypt(notes(600));
  const stop = new AbortController();
  await failureOf(
    store.instance(MASTER).engine.rewrap({ signal: stop.signal, onProgress: () => stop.abort() }),
  );
  const { encrypter, engine, write } = store.instance(MASTER);
  expect(await encrypter.decrypt(stored)).toEqual(notes(600));
  expect(warned.at(-1)).toMatch(/not known to be fully wrapped/);

  await engine.rewrap();
  store.put(engine.keys.header.addressOf('a'), { v: 1, epoch: 0, keys: [PLANTED], destroyed: [] });
  expect((await failureOf(write('a', 'x'))).code).toBe('GDPR-5015');
});

it("wraps an instance's own key that lands after the first rewrap has ended", async () => {
  warnings();
  const store = wrappableStore();
  await store.instance().engine.open();
  const [sent, landing] = [gate(), gate()];
  store.around = async (method, call) => {
    if (method !== 'create') return call();
    sent.open();
    return landing.opened.then(call);
  };
  const writing = store.instance(MASTER).write('a', 'x');
  await sent.opened;
  await store.instance(MASTER).engine.rewrap();
  landing.open();
  expect(await store.instance(MASTER).read('a', await writing)).toBe('x');
});

it('knows that a header which an older release wrote only once has always had its master key', async () => {
  const { store, plant } = await setUp();
  const body = JSON.stringify({ ...store.bodyAt('store'), isFullyWrapped: undefined });
  store.inner.rows.set('store', { address: 'store', revision: 1, body });
  plant('a');
  expect((await failureOf(store.instance(MASTER).write('a', 'x'))).code).toBe('GDPR-5015');
});

it("goes on refusing when the header loses its mark, and with 'refuse' also after a restart", async () => {
  const { store, running, plant, changeHeader } = await setUp();
  changeHeader({ isFullyWrapped: undefined });
  plant('a');
  await running.engine.health();
  for (const { write } of [running, store.instance(MASTER, { unwrappedKeys: 'refuse' })])
    expect((await failureOf(write('a', 'x'))).code).toBe('GDPR-5015');
});

it("stops when the header loses its master key, and with 'refuse' does not start", async () => {
  warnings();
  const { store, running, changeHeader } = await setUp();
  changeHeader({ secret: PLANTED, isFullyWrapped: undefined });
  expect((await running.engine.health()).message).toMatch(/5008.*lost its master key/);
  expect((await failureOf(running.write('a', 'x'))).code).toBe('GDPR-5008');
  expect((await failureOf(store.instance(MASTER, { unwrappedKeys: 'refuse' }).engine.open())).code).toBe(
    'GDPR-5005',
  );
  expect(() => store.engine({ unwrappedKeys: 'refuse' })).toThrow(/needs a masterKey/);
});
