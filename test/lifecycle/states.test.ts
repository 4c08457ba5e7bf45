import { describe, expect, it } from 'vitest';
import {
  DataSubjectId,
  PersonalData,
  SubjectErasedException,
  SubjectHeldException,
  SubjectRestrictedException,
} from '../../lib/core';
import { TypeOrmCryptoEngine } from '../../lib/typeorm';
import { closedAfterwards, failureOf, gate, listOf } from '../support/kit';
import { STORE_KINDS } from '../support/map-store';
import { inDays, lifeOn, PAST, world } from './kit';

describe.each(STORE_KINDS)('in a store with %s', (kind) => {
  it('a scheduled erasure waits for its date and for a sweep, and is made once', async () => {
    const { instance, passDays } = world(kind);
    const { keys, write, read, kinds } = instance();
    const [stored, at] = [await write('ada', 'text'), inDays(30)];
    expect(await keys.scheduleErasure('ada', { at, reason: 'Ticket 7' })).toEqual({
      state: 'active',
      erasureAt: at,
      holds: [],
    });
    passDays(29);
    expect(await keys.sweep()).toEqual([]);
    passDays(2);
    expect(await read('ada', stored)).toBe('text');
    expect(await instance().keys.sweep()).toMatchObject([
      { reason: 'Ticket 7', keys: [{ prefix: '', outcome: 'destroyed' }] },
    ]);
    expect(await keys.sweep()).toEqual([]);
    expect([await read('ada', stored), await keys.statusOf('ada')]).toEqual([
      '[erased]',
      { state: 'erased', holds: [] },
    ]);
    expect(await kinds()).toEqual(['schedule', 'erasure']);
  });

  it('the last date stands, and a cancellation ends it', async () => {
    const { instance, passDays } = world(kind);
    const { keys, write } = instance();
    for (const id of ['later', 'sooner', 'back']) await write(id, 'text');
    for (const [id, days] of [
      ['later', 1],
      ['later', 9],
      ['sooner', 9],
      ['sooner', 1],
      ['back', 1],
    ] as const)
      await keys.scheduleErasure(id, { at: inDays(days) });
    await keys.cancelErasure('back');
    const states = () =>
      Promise.all(['later', 'sooner', 'back'].map(async (id) => (await keys.statusOf(id)).state));
    passDays(2);
    await keys.sweep();
    expect(await states()).toEqual(['active', 'erased', 'active']);
    passDays(8);
    await keys.sweep();
    expect(await states()).toEqual(['erased', 'erased', 'active']);
    await expect(keys.cancelErasure('later')).rejects.toThrow(SubjectErasedException);
    await expect(keys.hold('later', { reason: 'Case' })).rejects.toThrow(SubjectErasedException);
  });

  it('a hold that is over already cannot replace one in force', async () => {
    const { keys, write } = world(kind).instance();
    await write('ada', 'text');
    await keys.hold('ada', { reason: 'Case' });
    await keys.scheduleErasure('ada', { at: PAST });
    await expect(keys.hold('ada', { reason: 'Case', until: PAST })).rejects.toThrow(/GDPR-4001.*release/);
    expect((await keys.hold('ada', { reason: 'Old case', until: PAST })).holds).toEqual([{ reason: 'Case' }]);
    expect(await keys.sweep()).toEqual([]);

    const until = inDays(1);
    expect((await keys.hold('ada', { reason: 'Case', until })).holds).toEqual([{ reason: 'Case', until }]);
  });

  it('what is due waits for the last hold', async () => {
    const { instance, passDays } = world(kind);
    const { keys, write, read, bill, open, engine } = instance();
    const [stored, invoice, until] = [await write('ada', 'text'), await bill('ada', inDays(-50)), inDays(5)];
    await keys.hold('ada', { reason: 'Prüfung' });
    await keys.hold('ada', { reason: 'Case 2', until });
    await keys.scheduleErasure('ada', { at: PAST });
    await expect(keys.eraseSubject('ada')).rejects.toThrow(SubjectHeldException);
    await expect(keys.deleteKey('ada')).rejects.toThrow(SubjectHeldException);
    expect(await keys.sweep()).toEqual([]);
    expect((await keys.release('ada', { reason: 'Prüfung' })).holds).toEqual([{ reason: 'Case 2', until }]);
    expect(await keys.sweep()).toEqual([]);
    expect([await read('ada', stored), ...(await open(invoice))]).toEqual(['text', 'note', 'payer']);
    expect(await engine.health()).toMatchObject({ status: 'up', overdue: 0 });
    passDays(6);
    expect((await keys.statusOf('ada')).holds).toEqual([]);
    await keys.sweep();
    expect([await read('ada', stored), ...(await open(invoice))]).toEqual(['[erased]', '[gone]', '[gone]']);
  });

  it('a hold or a schedule may come before the first write', async () => {
    const { keys, write, read, bill, open } = world(kind).instance();
    expect(await keys.hold('ada', { reason: 'Case' })).toEqual({
      state: 'none',
      holds: [{ reason: 'Case' }],
    });
    expect([await keys.isErased('ada'), await keys.previewErasure('ada')]).toEqual([
      false,
      [{ prefix: '', state: 'none', isHeld: true }],
    ]);
    expect(await open(await bill('ada'))).toEqual(['note', 'payer']);
    expect(await read('ada', await write('ada', 'text'))).toBe('text');
    await expect(keys.eraseSubject('ada')).rejects.toThrow(SubjectHeldException);
    await keys.scheduleErasure('nobody', { at: PAST });
    expect(await keys.sweep()).toMatchObject([{ keys: [{ outcome: 'never-existed' }] }]);
    await expect(write('nobody', 'text')).rejects.toThrow(SubjectErasedException);
  });

  it('a restriction reaches other instances, and covers retention keys', async () => {
    const { instance } = world(kind);
    const [one, other] = [instance(), instance()];
    const [stored, invoice] = [await other.write('ada', 'text'), await other.bill('ada')];
    const readAll = async () => [await other.read('ada', stored), ...(await other.open(invoice))];
    expect((await one.keys.restrict('ada')).state).toBe('restricted');
    expect(await readAll()).toEqual(['[erased]', '[gone]', '[gone]']);
    await expect(other.bill('ada', inDays(3))).rejects.toThrow(SubjectRestrictedException);
    expect(await other.keys.withAccess('Court order', readAll)).toEqual(['text', 'note', 'payer']);
    await one.keys.unrestrict('ada');
    expect(await readAll()).toEqual(['text', 'note', 'payer']);
  });

  it('a retention key goes at its end, and leaves the subject and later keys', async () => {
    const { instance, passDays } = world(kind);
    const { keys, write, read, bill, open } = instance();
    const heard = [];
    keys.onErased((notice) => heard.push(notice));
    const [stored, early, late] = [
      await write('ada', 'text'),
      await bill('ada'),
      await bill('ada', inDays(5)),
    ];
    passDays(12);
    expect(await open(early)).toEqual(['note', 'payer']);
    expect(await keys.sweep()).toMatchObject([{ expired: [{ until: expect.any(String) }] }]);
    expect([await read('ada', stored), ...(await open(early)), ...(await open(late))]).toEqual([
      'text',
      '[gone]',
      '[gone]',
      'note',
      'payer',
    ]);
    expect([(await keys.statusOf('ada')).state, heard]).toEqual(['active', []]);

    const overdue = await bill('ada');
    expect(await open(overdue)).toEqual(['note', 'payer']);
    expect(await keys.sweep()).toHaveLength(1);
    expect(await open(overdue)).toEqual(['[gone]', '[gone]']);
  });

  it('an erasure keeps only what overrides it, restricted, until its end', async () => {
    const { instance, passDays } = world(kind);
    const { keys, bill, open } = instance();
    const [invoice, ended] = [await bill('ada'), await bill('ada', inDays(-50))];
    const { retained } = await keys.eraseSubject('ada');
    expect(retained).toEqual([{ prefix: '', until: expect.any(String) }]);
    expect(await keys.statusOf('ada')).toEqual({
      state: 'erased',
      holds: [],
      retainedUntil: new Date(retained[0].until),
    });
    const withAccess = (given) => keys.withAccess('Audit', () => open(given));
    expect([await open(invoice), await withAccess(invoice), await withAccess(ended)]).toEqual([
      ['[gone]', '[gone]'],
      ['[gone]', 'payer'],
      ['[gone]', '[gone]'],
    ]);

    await keys.reinstate('ada');
    expect([await open(invoice), await open(await bill('ada'))]).toEqual([
      ['[gone]', '[gone]'],
      ['note', 'payer'],
    ]);
    await keys.eraseSubject('ada');
    await keys.hold('ada', { reason: 'Case' });
    passDays(12);
    await keys.sweep();
    expect(await withAccess(invoice)).toEqual(['[gone]', 'payer']);
    await keys.release('ada', { reason: 'Case' });
    await keys.sweep();
    expect([await withAccess(invoice), await keys.statusOf('ada')]).toEqual([
      ['[gone]', '[gone]'],
      { state: 'erased', holds: [] },
    ]);
  });

  it('racing writers share one key for a term, and a rotation starts a new one', async () => {
    const { instance, bodies } = world(kind);
    const instances = [instance(), instance(), instance()];
    const issuedAt = new Date();
    const invoices = await Promise.all(instances.map(({ bill }) => bill('ada', issuedAt)));
    expect(bodies()[0].keys).toHaveLength(3);
    await instances[0].keys.rotate('ada');
    invoices.push(await instances[1].bill('ada', issuedAt));
    expect(bodies()[0].keys).toHaveLength(6);
    for (const invoice of invoices) expect(await instances[2].open(invoice)).toEqual(['note', 'payer']);
  });
});

it('asks once for a retention key that many calls need together', async () => {
  const { instance, shared } = world();
  const { bill, write } = instance({ maxStalenessMs: 60_000 });
  await write('ada', 'text');
  shared.calls.length = 0;
  const issuedAt = new Date();
  await Promise.all(Array.from({ length: 100 }, () => bill('ada', issuedAt)));
  expect(shared.calls.length).toBeLessThan(50);
});

it('keeps end dates through a rewrap', async () => {
  const { instance, passDays } = world();
  const masterKey = ['01'.repeat(32), '02'.repeat(32)];
  const first = instance({ masterKey: masterKey[0] });
  const invoice = await first.bill('ada');
  await first.keys.eraseSubject('ada');
  const operator = instance({ masterKey: masterKey.toReversed() });
  await operator.engine.rewrap();
  const { keys, open } = instance({ masterKey: masterKey[1] });
  expect([await open(invoice), await keys.withAccess('Audit', () => open(invoice))]).toEqual([
    ['[gone]', '[gone]'],
    ['[gone]', 'payer'],
  ]);
  passDays(12);
  expect(await keys.sweep()).toHaveLength(1);
});

it('holds all of a scheduled erasure if one of its keys is held', async () => {
  class Patient {
    @DataSubjectId({ prefix: 'name-' }) @DataSubjectId({ group: 'care', prefix: 'care-' }) id = 'p1';
    @PersonalData() name = 'Ada';
    @PersonalData({ group: 'care' }) diagnosis = 'Flu';
  }
  const { keys, encrypter } = world().instance();
  await encrypter.encrypt(new Patient());
  await expect(keys.hold('p1', { reason: 'Case' })).rejects.toThrow('GDPR-4008');
  await keys.hold('p1', { reason: 'Case', groups: ['care'] });
  await keys.scheduleErasure('p1', { of: Patient, at: PAST });
  await expect(keys.eraseSubject('p1', { of: Patient })).rejects.toThrow(SubjectHeldException);
  expect(await keys.sweep()).toEqual([]);
  expect((await keys.previewErasure('p1', { of: Patient })).map(({ state }) => state)).toEqual([
    'live',
    'live',
  ]);
  await keys.release('p1', { reason: 'Case', of: Patient });
  const [receipt] = await keys.sweep();
  expect(receipt.keys.map(({ prefix }) => prefix).sort()).toEqual(['care-', 'name-']);
});

describe('withAccess', () => {
  it('is logged first, and reaches neither other callers, other engines nor what outlives it', async () => {
    const { instance } = world();
    const [{ keys, write, read }, other] = [instance(), instance()];
    const stored = await write('ada', 'text');
    await keys.restrict('ada');
    const [entered, mayEnd, ended] = [gate(), gate(), gate()];
    let leftOver: Promise<string>;
    const inside = keys.withAccess('Court order', async () => {
      leftOver = ended.opened.then(() => read('ada', stored));
      entered.open();
      await mayEnd.opened;
      return [await read('ada', stored), await other.read('ada', stored)];
    });
    await entered.opened;
    expect((await listOf(keys.exportLedger())).at(-1)).toMatchObject({
      kind: 'access',
      reason: 'Court order',
    });
    expect(await read('ada', stored)).toBe('[erased]');
    mayEnd.open();
    expect(await inside).toEqual(['text', '[erased]']);
    await keys.withAccess('Another', () => (ended.open(), leftOver));
    expect(await leftOver).toBe('[erased]');
  });

  it('allows writes only if asked to', async () => {
    const { keys, write, bill, open } = world().instance();
    await write('ada', 'text');
    await keys.restrict('ada');
    await expect(keys.withAccess('Look', () => bill('ada'))).rejects.toThrow(SubjectRestrictedException);
    const invoice = await keys.withAccess('Rebuild', () => bill('ada'), { writes: true });
    await keys.unrestrict('ada');
    expect(await open(invoice)).toEqual(['note', 'payer']);
  });
});

it('keeps the subject id out of the store, also where a reason has it', async () => {
  const { instance, shared } = world();
  const { keys, bill } = instance();
  await bill('ada-lovelace');
  await keys.scheduleErasure('ada-lovelace', { at: inDays(1), reason: 'Asked by Ada-Lovelace' });
  await keys.hold('ada-lovelace', { reason: 'Zoë v. ada-lovelace' });
  const bodies = [...shared.inner.rows.values(), ...shared.inner.ledger].map(({ body }) => body).join('');
  expect(bodies).toMatch(/^[ -~]+$/);
  expect(bodies).not.toMatch(/lovelace/i);
  expect((await keys.release('ada-lovelace', { reason: 'Zoë v. ada-lovelace' })).holds).toEqual([]);
});

it('leaves a store that uses none of this at version 1, and asks it nothing more', async () => {
  const { instance, shared } = world();
  const { keys, write, engine } = instance();
  for (const id of ['ada', 'bob']) await write(id, 'text');
  await keys.eraseSubject('bob');
  await keys.cancelErasure('ada');
  await keys.unrestrict('ada');
  await keys.release('ada', { reason: 'Case' });
  expect(await keys.sweep()).toEqual([]);
  expect(await engine.health()).not.toHaveProperty('overdue');
  expect(
    [...shared.inner.rows.values(), ...shared.inner.ledger].map(({ body }) => JSON.parse(body).v),
  ).toEqual([1, 1, 1, 1]);
  shared.calls.length = 0;
  await keys.sweepIfInUse(new AbortController().signal);
  expect(shared.calls).toEqual([]);
});

it.each<[string, (keys: any) => unknown]>([
  ['no options', (keys) => keys.scheduleErasure('ada')],
  ['a date as text', (keys) => keys.scheduleErasure('ada', { at: '2030-01-01' })],
  ['an invalid date', (keys) => keys.hold('ada', { reason: 'Case', until: new Date(NaN) })],
  ['a hold with no reason', (keys) => keys.hold('ada', {})],
  ['a release with no reason', (keys) => keys.release('ada')],
  ['an unknown option', (keys) => keys.restrict('ada', { until: PAST })],
  ['access with no reason', (keys) => keys.withAccess('', () => 1)],
  ['an empty name', (keys) => keys.onErased(() => 1, { name: '' })],
])('refuses %s', async (_name, call) => {
  const { instance, shared } = world();
  expect((await failureOf(() => call(instance().keys))).code).toBe('GDPR-4001');
  expect(shared.inner.ledger).toEqual([]);
});

it('is refused by the Axon layout', async () => {
  const database = { type: 'better-sqlite3', database: ':memory:' } as const;
  const { keys, bill } = lifeOn(closedAfterwards(new TypeOrmCryptoEngine({ database, layout: 'axon' })));
  const calls = [
    () => keys.scheduleErasure('ada', { at: PAST }),
    ...['cancelErasure', 'restrict', 'unrestrict', 'hold', 'release', 'statusOf'].map(
      (method) => () => keys[method]('ada', { reason: 'Case' }),
    ),
    () => keys.sweep(),
    () => keys.withAccess('Audit', () => 1),
    () => keys.onErased(() => 1, { name: 'crm' }),
    () => bill('ada'),
  ];
  for (const call of calls) expect((await failureOf(call)).code).toBe('GDPR-4010');
});
