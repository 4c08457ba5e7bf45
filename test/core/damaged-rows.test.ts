import { describe, expect, it } from 'vitest';
import { ErrorCode, KeyStoreUnavailableException } from '../../lib/core';
import { failureOf, kitOn, listOf, sharedStore } from '../support/kit';

const [OLD, NEW] = ['01'.repeat(32), '02'.repeat(32)];
const IDS = ['a', 'b', 'bad', 'c', 'd'];
const outcomesOf = (calls: Promise<unknown>[]) =>
  Promise.all(calls.map((call) => call.catch(({ code }) => code)));

describe.each([
  ['is no JSON', 'GDPR-5004', () => '{'],
  ['has material that is no text', 'GDPR-5004', (body) => body.replace(/"material":".*?"/, '"material":5')],
  ['does not unwrap', 'GDPR-5003', (body) => body.replace(/"material":"/, '$&AAAA')],
  ['names an unknown master key', 'GDPR-5003', (body) => body.replace('local-', 'other-')],
  ['the store refuses to give', 'GDPR-5004', undefined],
])('a row that %s', (_name, code, spoil) => {
  const setUp = async () => {
    const shared = sharedStore('commitAll');
    shared.store.scan = (after, limit) => shared.inner.scan(after, limit);
    const instance = (masterKey: unknown = OLD) => kitOn(shared.engine({ masterKey, maxStalenessMs: 0 }));
    const writer = instance();
    const stored = {};
    for (const id of [...IDS.filter((id) => id !== 'bad'), 'bad']) stored[id] = await writer.write(id, id);
    const row = shared.inner.rows.get(writer.engine.keys.header.addressOf('bad'));
    if (spoil) shared.inner.rows.set(row.address, { ...row, body: spoil(row.body) });
    else {
      const refusal = new KeyStoreUnavailableException(ErrorCode.KeyStoreDamaged, 'It was deleted by hand.');
      shared.around = (method, call, [asked]) =>
        method === 'read' && asked.includes(row.address) ? Promise.reject(refusal) : call();
    }
    return { instance, writer, stored };
  };

  it('fails only the callers that asked for it', async () => {
    const { instance, writer, stored } = await setUp();
    const [reader, other] = [instance(), instance()];
    expect(await outcomesOf(IDS.map((id) => reader.read(id, stored[id])))).toEqual(IDS.with(2, code));
    const writes = [...IDS, 'new'].map((id) => other.write(id, 'x').then(() => id));
    expect(await outcomesOf(writes)).toEqual([...IDS.with(2, code), 'new']);
    const erasures = await outcomesOf(IDS.map((id) => other.keys.eraseSubject(id).then(() => id)));
    // A key need not open to be destroyed.
    expect(erasures).toEqual(code === 'GDPR-5003' ? IDS : IDS.with(2, code));
    expect((await writer.engine.health()).status).toBe('up');
  });

  if (!spoil) return;
  it('lets a rewrap do all others, and keeps the old master key in use', async () => {
    const { instance } = await setUp();
    expect((await failureOf(instance([NEW, OLD]).engine.rewrap())).message).toMatch(
      /rewrapped but 1, such as/,
    );
    expect((await failureOf(instance(NEW).engine.open())).code).toBe('GDPR-5003');
    let progress;
    await failureOf(instance([NEW, OLD]).engine.rewrap({ onProgress: (latest) => (progress = latest) }));
    expect(progress.rewrapped).toBe(0);
  });
});

it('a replay goes on past a damaged row, and then names it', async () => {
  const shared = sharedStore('commitAll');
  const instance = () => kitOn(shared.engine({ maxStalenessMs: 0 }));
  const { write, keys, engine } = instance();
  const stored = {};
  for (const id of IDS) stored[id] = await write(id, id);
  const backup = new Map(shared.inner.rows);
  for (const id of IDS) await keys.eraseSubject(id);
  const records = await listOf(keys.exportErasures());
  const address = engine.keys.header.addressOf('bad');
  for (const [at, row] of backup) shared.inner.rows.set(at, at === address ? { ...row, body: '{' } : row);

  const { message } = await failureOf(instance().keys.replayErasures(records));
  expect(message).toMatch(new RegExp(`^GDPR-5004: .* but 1, such as number 3, .*row ${address}`));
  const readAll = (reader = instance()) => outcomesOf(IDS.map((id) => reader.read(id, stored[id])));
  expect(await readAll()).toEqual(IDS.map((id) => (id === 'bad' ? 'GDPR-5004' : '[erased]')));

  shared.inner.rows.delete(address);
  await instance().keys.replayErasures(records);
  expect(await readAll()).toEqual(IDS.map(() => '[erased]'));
});
