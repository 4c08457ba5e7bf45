import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { engineOver, gate, listOf, Note, warnings } from '../support/kit';
import { STORE_KINDS } from '../support/map-store';
import { DAY_MS, inDays, lifeOn, PAST, world } from './kit';

const TWO_KEYS = { prefixes: ['other-'] };

/** An instance whose calls to the store first pass `before`, which may hold them up or throw. */
function interceptedInstance(store: object, before: (call: number) => unknown) {
  let calls = 0;
  const intercepted = Object.entries(store).map(([name, method]) => [
    name,
    async (...args) => (await before(calls++), method(...args)),
  ]);
  return lifeOn(engineOver(Object.fromEntries(intercepted), { maxStalenessMs: 0 }));
}

describe.each(STORE_KINDS)('in a store with %s', (kind) => {
  it('a sweep that is killed at any call is finished by the next, with each erasure made once', async () => {
    for (let fatal = 0, wasKilled = true; wasKilled; fatal++) {
      const { instance, shared } = world(kind);
      const { keys, write, read, bill, open, kinds, engine } = instance();
      const [stored, invoice] = [await write('ada', 'text'), await bill('bob', inDays(-50))];
      const stop = keys.onErased(() => undefined, { name: 'crm' });
      await keys.registerListeners();
      stop();
      await keys.scheduleErasure('ada', { at: PAST, ...TWO_KEYS });
      await keys.hold('eve', { reason: 'Case' });
      await keys.scheduleErasure('eve', { at: PAST });
      const doomed = interceptedInstance(
        shared.store,
        (call) => call >= fatal && Promise.reject(new Error('killed')),
      );
      wasKilled = await doomed.keys.sweep().then(
        () => false,
        () => true,
      );

      const heard = [];
      keys.onErased(({ subjectId }) => heard.push(subjectId), { name: 'crm' });
      await keys.sweep();
      expect([await read('ada', stored), await keys.isErased('other-ada'), ...(await open(invoice))]).toEqual(
        ['[erased]', true, '[gone]', '[gone]'],
      );
      expect((await kinds()).filter((kind) => /^e/.test(kind)).sort()).toEqual(['erasure', 'expiry']);
      expect([heard, (await engine.health()).overdue]).toEqual([['ada'], 0]);
      await keys.release('eve', { reason: 'Case' });
      expect(await keys.sweep()).toHaveLength(1);
    }
  });

  it('a write that is killed at any call leaves no retention key that a sweep would miss', async () => {
    for (let fatal = 0, wasKilled = true; wasKilled; fatal++) {
      const { instance, shared, passDays } = world(kind);
      const { keys, bill, open } = instance();
      const issuedAt = new Date();
      const doomed = interceptedInstance(
        shared.store,
        (call) => call >= fatal && Promise.reject(new Error('killed')),
      );
      wasKilled = await doomed.bill('ada', issuedAt).then(
        () => false,
        () => true,
      );
      const invoice = await bill('ada', issuedAt);
      passDays(12);
      await keys.sweep();
      expect(await open(invoice)).toEqual(['[gone]', '[gone]']);
    }
  });

  // Each side in turn stands still at each of its calls, while the other runs from start to end.
  describe.each([
    ['cancellation', (keys) => keys.cancelErasure('ada', TWO_KEYS)],
    ['hold', (keys) => keys.hold('ada', { reason: 'Case', ...TWO_KEYS })],
    ['second sweep', (keys) => keys.sweep()],
  ])('a sweep and a %s have one outcome', (rival, act) => {
    it.each(['the sweep', 'the other'])('wherever %s pauses', async (who) => {
      const outcomes = new Set();
      for (let pauseAt = 0, didPause = true; didPause; pauseAt++) {
        const { instance, shared } = world(kind);
        const { keys, write, kinds } = instance();
        await write('ada', 'text');
        await keys.scheduleErasure('ada', { at: PAST, ...TWO_KEYS });
        const [paused, resumed] = [gate(), gate()];
        const slow = interceptedInstance(
          shared.store,
          (call) => call === pauseAt && (paused.open(), resumed.opened),
        );
        const sweep = (service) => service.sweep();
        const attempt = (service) => act(service).catch((error) => error.code);
        const [first, second] = who === 'the sweep' ? [sweep, attempt] : [attempt, sweep];
        const running = first(slow.keys);
        didPause = await Promise.race([paused.opened.then(() => true), running.then(() => false)]);
        const results = [await second(keys), await (resumed.open(), running)];
        const [answer, receipts] = who === 'the sweep' ? results : results.toReversed();

        const isSaved = rival !== 'second sweep' && answer !== 'GDPR-6004';
        expect(await keys.sweep()).toEqual([]);
        expect([await keys.isErased('ada'), await keys.isErased('other-ada')]).toEqual([!isSaved, !isSaved]);
        expect((await kinds()).filter((kind) => kind === 'erasure')).toHaveLength(isSaved ? 0 : 1);
        expect([receipts, Array.isArray(answer) ? answer : []].flat()).toHaveLength(isSaved ? 0 : 1);
        outcomes.add(receipts.length);
      }
      expect(outcomes.size).toBe(2);
    });
  });
});

it('says so if a hold stops an erasure between two rows', async () => {
  const { instance, shared } = world('no commit');
  const [{ keys, write }, other] = [instance(), instance()];
  for (const id of ['ada', 'other-ada']) await write(id, 'text');
  shared.around = async (method, call) => {
    const result = await call();
    if (method !== 'replace') return result;
    shared.around = (_method, later) => later();
    await other.keys.hold('ada', { reason: 'Case' });
    return result;
  };
  await expect(keys.eraseSubject('ada', TWO_KEYS)).rejects.toThrow(/GDPR-5007.*only some/);
  expect([await keys.isErased('ada'), await keys.isErased('other-ada')]).toEqual([false, true]);
});

it('reads only what is due', async () => {
  const rowsReadAmong = async (others: number) => {
    const { instance, shared, passDays } = world();
    const { keys, encrypter } = instance();
    const ids = Array.from({ length: 300 + others }, (_, index) => `p${index}`);
    await encrypter.encrypt(ids.map((id) => new Note(id, 'text')));
    await Promise.all(
      ids.map((id, index) => keys.scheduleErasure(id, { at: inDays(index < 300 ? 1 : 5 + (index % 20)) })),
    );
    await keys.sweep();
    passDays(2);
    let rows = 0;
    shared.around = async (_method, call) => {
      const result = await call();
      rows += result?.length ?? 0;
      return result;
    };
    expect(await instance().keys.sweep()).toHaveLength(300);
    const whenDue = rows;
    await instance().keys.sweep();
    rows = 0;
    await instance().keys.sweep();
    expect(rows).toBeLessThan(20);
    return whenDue;
  };
  expect(await rowsReadAmong(2500)).toBeLessThan(1.1 * (await rowsReadAmong(0)));
});

it("goes by the store's clock", async () => {
  const { instance, shared } = world();
  const { keys } = instance();
  await keys.scheduleErasure('ada', { at: PAST });
  await keys.hold('bob', { reason: 'Case', until: PAST });
  shared.store.now = async () => Date.now() - 2 * DAY_MS;
  expect(await keys.sweep()).toEqual([]);
  await expect(keys.eraseSubject('bob')).rejects.toThrow('GDPR-6031');
});

it('reports overdue work until it is swept', async () => {
  const { keys, bill, engine } = world().instance();
  const at = inDays(-100);
  await keys.scheduleErasure('ada', { at });
  await keys.scheduleErasure('bob', { at: inDays(1) });
  await bill('eve', inDays(-50));
  expect(await engine.health()).toMatchObject({ status: 'up', overdue: 2, overdueSince: at.toISOString() });
  await keys.sweep();
  expect((await engine.health()).overdue).toBe(0);
});

it('sweeps the others if one row is damaged, and that one once it is repaired', async () => {
  const { instance, shared } = world();
  const { keys, engine } = instance();
  for (const id of ['ada', 'bob']) await keys.scheduleErasure(id, { at: PAST });
  const row = shared.inner.rows.get(engine.keys.header.addressOf('ada'));
  shared.inner.rows.set(row.address, {
    ...row,
    body: row.body.replace('"standing":{', '"standing":{"holds":[{}],'),
  });
  await expect(keys.sweep()).rejects.toThrow('GDPR-5004');
  expect(await keys.isErased('bob')).toBe(true);
  shared.inner.rows.set(row.address, row);
  expect(await keys.sweep()).toHaveLength(1);
});

it.each([
  ['a damaged index', '"days"', true],
  ['a damaged page', '"entries"', true],
  ['a lost page', '"entries"', false],
])('rebuilds %s of the work that is due', async (_name, mark, isKept) => {
  const { instance, shared, passDays } = world();
  const { keys, engine } = instance();
  await keys.scheduleErasure('ada', { at: inDays(1) });
  await keys.sweep();
  const row = [...shared.inner.rows.values()].find(({ body }) => body.includes(mark));
  if (isKept) shared.inner.rows.set(row.address, { ...row, body: row.body.slice(0, 30) });
  else shared.inner.rows.delete(row.address);
  passDays(2);
  expect((await engine.health()).status).toBe('up');
  await keys.sweep().catch((error) => (expect(error.message).toContain('Sweep again'), keys.sweep()));
  expect(await keys.isErased('ada')).toBe(true);
});

describe('a named listener', () => {
  it('hears once of erasures here, elsewhere, by a sweep, and while it was away', async () => {
    const { instance } = world();
    const [first, other] = [instance(), instance()];
    await other.keys.eraseSubject('before');
    const heard = [];
    const listener = ({ subjectId, keyIds }) => heard.push([subjectId, ...keyIds]);
    first.keys.onErased(listener, { name: 'crm' });
    await first.keys.eraseSubject('here');
    expect(heard).toEqual([['here', 'here']]);
    await other.keys.eraseSubject(7, { prefixes: ['c-'], unprefixed: false });
    await first.keys.statusOf('anyone');
    await vi.waitFor(() => expect(heard).toHaveLength(2), 20_000);
    await first.engine.close();

    await other.keys.deleteKey('whole');
    await other.keys.scheduleErasure('swept', { at: PAST });
    await other.keys.sweep();
    const second = instance();
    second.keys.onErased(listener, { name: 'crm' });
    await second.keys.sweep();
    expect(heard).toEqual([
      ['here', 'here'],
      ['7', 'c-7'],
      [undefined, 'whole'],
      ['swept', 'swept'],
    ]);
  });

  it('is told again of an erasure that it failed on, and of later ones meanwhile', async () => {
    warnings();
    const { instance } = world();
    const [{ keys }, other] = [instance(), instance()];
    const heard = [];
    let isBroken = true;
    keys.onErased(
      ({ subjectId }) =>
        isBroken && subjectId === 'ada' ? Promise.reject(new Error('ada')) : heard.push(subjectId),
      { name: 'crm' },
    );
    await expect(keys.eraseSubject('ada')).rejects.toThrow('GDPR-5007');
    await other.keys.eraseSubject('bob');
    await expect(keys.sweep()).rejects.toThrow('GDPR-5007');
    isBroken = false;
    await keys.sweep();
    expect(heard).toEqual(['bob', 'ada']);
  });

  it('keeps key ids in the store, and shows in the health, until its name is retired', async () => {
    const { instance, bodies } = world();
    const first = instance();
    first.keys.onErased(() => undefined, { name: 'crm' });
    await first.keys.sweep();
    await first.engine.close();
    await instance().keys.eraseSubject('ada');
    vi.useFakeTimers({ toFake: ['Date'], now: inDays(1) });
    onTestFinished(() => void vi.useRealTimers());
    const { keys, engine } = instance();
    await keys.sweep();
    expect([(await engine.health()).overdueListeners, 'sealedKeyId' in bodies()[0]]).toEqual([['crm'], true]);
    expect([await keys.retireListener('crm'), await keys.retireListener('crm')]).toEqual([true, false]);
    await instance().keys.sweep();
    expect([(await engine.health()).overdueListeners, 'sealedKeyId' in bodies()[0]]).toEqual([
      undefined,
      false,
    ]);
  });

  it('is told the id of an erasure that was scheduled long before', async () => {
    const { instance } = world();
    await instance().keys.scheduleErasure('ada', { at: inDays(30) });
    onTestFinished(() => void vi.useRealTimers());
    const heard = [];
    for (const days of [20, 20]) {
      vi.useFakeTimers({ toFake: ['Date'], now: inDays(days) });
      const { keys } = instance();
      keys.onErased(({ subjectId }) => heard.push(subjectId), { name: 'crm' });
      await keys.sweep();
    }
    expect(heard).toEqual(['ada']);
  });
});

describe.each(STORE_KINDS)('a replay into a store with %s', (kind) => {
  it('puts back every state, and changes nothing the second time', async () => {
    const { instance, shared, passDays } = world(kind);
    const before = instance();
    const ids = ['held', 'released', 'restricted', 'scheduled', 'cancelled', 'retained', 'expired', 'lost'];
    for (const id of ids.slice(0, -1)) await before.write(id, 'text');
    const [kept, ended] = [await before.bill('retained'), await before.bill('expired', inDays(-50))];
    await before.keys.hold('released', { reason: 'Case' });
    await before.keys.scheduleErasure('cancelled', { at: inDays(1) });
    const restore = shared.inner.backUp();
    await before.keys.hold('held', { reason: 'Case', until: inDays(9) });
    await before.keys.release('released', { reason: 'Case' });
    await before.keys.restrict('restricted');
    await before.keys.scheduleErasure('scheduled', { at: inDays(1) });
    await before.keys.cancelErasure('cancelled');
    await before.keys.eraseSubject('retained');
    await before.bill('lost', inDays(-50));
    await before.keys.sweep();
    const statuses = ({ keys }) => Promise.all(ids.slice(0, -1).map((id) => keys.statusOf(id)));
    const [expected, ledger] = [await statuses(before), await listOf(before.keys.exportLedger())];
    await before.engine.close();

    restore();
    const after = instance();
    await after.keys.replayErasures(JSON.parse(JSON.stringify(ledger)));
    expect([await statuses(after), await listOf(after.keys.exportLedger())]).toEqual([expected, ledger]);
    expect((await after.keys.replayErasures(ledger)).applied).toBe(0);
    expect(
      await after.keys.withAccess('Audit', async () => [await after.open(kept), await after.open(ended)]),
    ).toEqual([
      ['[gone]', 'payer'],
      ['[gone]', '[gone]'],
    ]);
    expect(await after.read('lost', await after.write('lost', 'text'))).toBe('text');
    passDays(2);
    expect(await after.keys.sweep()).toHaveLength(1);
    expect(await after.keys.isErased('scheduled')).toBe(true);
  });

  it('undoes no later change, and lets no sweep run on half of it', async () => {
    const { instance, shared } = world(kind);
    const before = instance();
    await before.write('ada', 'text');
    const restore = shared.inner.backUp();
    await before.keys.scheduleErasure('ada', { at: PAST });
    await before.keys.cancelErasure('ada');
    await before.keys.hold('bob', { reason: 'Case' });
    await before.keys.release('bob', { reason: 'Case' });
    const ledger = await listOf(before.keys.exportLedger());
    await before.engine.close();

    restore();
    const { keys } = instance();
    await vi.waitFor(() => expect(Date.now()).toBeGreaterThan(ledger[3].keys[0].changedAt));
    await keys.hold('bob', { reason: 'Case' });
    await expect(keys.replayErasures([ledger[0], {} as any])).rejects.toThrow('GDPR-5006');
    await expect(instance().keys.sweep()).rejects.toThrow('GDPR-5010');
    await keys.replayErasures(ledger);
    expect(await keys.sweep()).toEqual([]);
    expect((await keys.statusOf('bob')).holds).toEqual([{ reason: 'Case' }]);
  });
});
