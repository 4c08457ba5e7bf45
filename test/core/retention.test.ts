import { readFileSync } from 'node:fs';
import { Expose, Type } from 'class-transformer';
import { describe, expect, it } from 'vitest';
import {
  DataSubjectId,
  DeepPersonalData,
  FieldEncryptingSerializer,
  InMemoryCryptoEngine,
  PersonalData,
  replacedFieldsOf,
  type RetentionOptions,
  SerializedPersonalData,
} from '../../lib/core';
import { endOf, retentionOf } from '../../lib/core/schema/retention';
import { decryptIndependently } from '../support/independent-decrypter';
import { ciphertext, failureOf, kitOn, make, sharedStore } from '../support/kit';

const retention = { keep: { years: 10 }, from: 'issuedAt' };

class Line {
  deliveredOn: string;
  @PersonalData({ retention: { keep: { months: 6 }, from: 'deliveredOn' } }) address: string;
}

class Invoiced {
  @DataSubjectId() id: string;
  @Expose({ name: 'issued_at' }) issuedAt: Date;
  @PersonalData({ retention: { ...retention, overridesErasure: true } }) name: string;
  @PersonalData({ retention }) phones: string[];
  @SerializedPersonalData({ retention }) amount: number;
  @PersonalData() remark: string;
  @DeepPersonalData() @Type(() => Line) lines: Line[];
}

const LONG_AGO = new Date('2001-02-03');
const invoiced = (issuedAt: unknown, id = 'a') =>
  make(Invoiced, { id, issuedAt, name: 'Ada', phones: ['1', '2'], amount: 12, remark: 'late' });

describe('the end of a retention', () => {
  it.each([
    ['2020-03-15T10:00Z', { years: 10 }, undefined, '2030-04-01'],
    ['2020-03-15T10:00Z', { years: 10 }, 'day', '2030-03-16'],
    ['2020-03-15T10:00Z', { years: 10 }, 'year', '2031-01-01'],
    ['2020-12-31T23:59:59.999Z', { months: 1 }, 'month', '2021-02-01'],
    ['2020-01-01', { years: 1 }, 'year', '2021-01-01'],
    ['2020-01-01T00:00:00.001Z', { years: 1 }, 'year', '2022-01-01'],
    ['2021-01-31', { months: 1 }, 'day', '2021-02-28'],
    ['2020-02-29', { years: 1, days: 1 }, 'day', '2021-03-01'],
    ['2020-11-30', { months: 14, days: 2 }, 'day', '2022-02-01'],
    ['2020-03-31T23:30-02:00', { days: 30 }, 'month', '2020-06-01'],
    ['1900-01-01', { days: 1 }, 'day', '1970-01-02'],
  ] as const)('from %s, kept for %o, by %s, is %s', (start, keep, precision, end) => {
    const checked = retentionOf(Object, { keep, precision });
    expect([endOf(checked, start, ''), endOf(checked, new Date(start), '')]).toEqual([
      Date.parse(end),
      Date.parse(end),
    ]);
  });
});

describe('the option retention', () => {
  it.each([
    [10, /must be an object/],
    [{}, /at least one day/],
    [{ keep: { days: 0 } }, /at least one day/],
    [{ keep: { weeks: 1 } }, /no option "weeks"/],
    [{ keep: { years: 1.5 } }, /whole number/],
    [{ keep: { years: -1 } }, /whole number/],
    [{ keep: { years: '1' } }, /whole number/],
    [{ keep: { years: 1 }, overrideErasure: true }, /no option "overrideErasure"/],
    [{ keep: { years: 1 }, overridesErasure: 'yes' }, /true or false/],
    [{ keep: { years: 1 }, precision: 'week' }, /precision/],
    [{ keep: { years: 1 }, from: 'born' }, /personal data itself/],
    [{ keep: { years: 1 }, from: 'count' }, /is a Number/],
  ])('is refused as %j', async (option, problem) => {
    class Faulty {
      @DataSubjectId() id = 'a';
      @Expose() count: number;
      @SerializedPersonalData() born: Date;
      @PersonalData({ retention: option as RetentionOptions }) text = 'x';
    }
    const { code, message } = await failureOf(kitOn().encrypter.encrypt(new Faulty()));
    expect([code, message]).toEqual(['GDPR-4002', expect.stringMatching(problem)]);
  });

  it.each([undefined, null, 1700000000, 'yesterday', '2020-13-45', new Date(NaN), new Date('9999-01-01')])(
    'refuses to write from the date %s, and changes nothing',
    async (date) => {
      const event = invoiced(date);
      expect((await failureOf(kitOn().encrypter.encrypt(event))).code).toBe('GDPR-6035');
      expect(event.remark).toBe('late');
    },
  );

  it('is refused by the Axon format', async () => {
    const { encrypter } = kitOn(new InMemoryCryptoEngine(), { format: 'axon' });
    expect((await failureOf(encrypter.encrypt(invoiced(new Date())))).code).toBe('GDPR-4010');
  });
});

describe('a value with a retention', () => {
  it('ends with a sweep and not by time alone, in the serializer too', async () => {
    const { encrypter, keys } = kitOn();
    const serializer = new FieldEncryptingSerializer(encrypter);
    const lines = [make(Line, { deliveredOn: '2001-03-04', address: 'Main Street' })];
    const events = [invoiced(LONG_AGO), Object.assign(invoiced(new Date()), { lines })];
    const stored = await serializer.serializeMany(events);
    expect(await serializer.deserializeMany(stored)).toEqual(events);
    await keys.sweep();
    const [old, recent] = await serializer.deserializeMany<Invoiced>(stored);
    expect(old).toMatchObject({ name: '', phones: ['', ''], amount: 0, remark: 'late' });
    expect(recent).toMatchObject({ name: 'Ada', amount: 12, lines: [{ address: '' }] });
    expect([old, recent, recent.lines[0]].map(replacedFieldsOf)).toEqual([
      { name: 'erased', phones: 'erased', amount: 'erased' },
      {},
      { address: 'erased' },
    ]);
  });

  it('goes with the next sweep if it is written after its key was swept', async () => {
    const { encrypter, keys } = kitOn();
    const nameIn = async (event) => (await encrypter.decrypt(event, { copy: true })).name;
    const first = await encrypter.encrypt(invoiced(LONG_AGO));
    await keys.sweep();
    const late = await encrypter.encrypt(invoiced(LONG_AGO));
    expect([await nameIn(first), await nameIn(late)]).toEqual(['', 'Ada']);
    await keys.sweep();
    expect(await nameIn(late)).toBe('');
  });

  it('goes with an erasure unless it overrides that', async () => {
    const { encrypter, keys } = kitOn();
    const stored = await encrypter.encrypt(invoiced(new Date()));
    const read = () => encrypter.decrypt(stored, { copy: true });
    await keys.eraseSubject('a');
    const event = await read();
    expect(replacedFieldsOf(event)).toEqual({
      name: 'restricted',
      phones: 'erased',
      amount: 'erased',
      remark: 'erased',
    });
    expect(await keys.withAccess('audit', read)).toMatchObject({ name: 'Ada', phones: ['', ''], amount: 0 });
    expect((await encrypter.encrypt(event)).name).toBe(stored.name);
  });

  it('is copied under its own key by a rebuild after an erasure', async () => {
    const { encrypter, keys } = kitOn();
    const stored = await encrypter.encrypt(invoiced(new Date()));
    await keys.eraseSubject('a');
    const rebuild = async () => encrypter.encrypt(await encrypter.decrypt(stored, { copy: true }));
    expect((await failureOf(keys.withAccess('rebuild', rebuild))).code).toBe('GDPR-6004');
    const copy = await keys.withAccess('rebuild', rebuild, { writes: true });
    expect((await encrypter.decrypt(copy, { copy: true })).name).toBe('');
    expect((await keys.withAccess('audit', () => encrypter.decrypt(copy))).name).toBe('Ada');
  });

  it('needs its date only to be written, and takes it under its exposed name', async () => {
    const { encrypter } = kitOn();
    const plain = await encrypter.encrypt(
      { id: 'a', issued_at: '2020-01-02', name: 'Ada' },
      { type: Invoiced },
    );
    const withoutDate = make(Invoiced, { id: 'a', name: plain.name });
    expect(await encrypter.encrypt(withoutDate)).toMatchObject({ name: plain.name });
    expect([plain.name, (await encrypter.decrypt(withoutDate)).name]).toEqual([ciphertext, 'Ada']);
  });
});

describe('frozen values with a retention', () => {
  const { rows, ledger, events } = JSON.parse(readFileSync('test/fixtures/retained-values.json', 'utf8'));

  it('read as they did', async () => {
    const shared = sharedStore();
    shared.inner.rows = new Map(rows.map((row) => [row.address, row]));
    shared.inner.ledger = [...ledger];
    const { encrypter, keys } = kitOn(shared.engine());
    const read = async () =>
      (await encrypter.decrypt(events, { type: Invoiced, copy: true })).map(({ name, amount, remark }) => [
        name,
        amount,
        remark,
      ]);
    const [live, ended] = [
      ['Ada', 12, 'late'],
      ['', 0, 'late'],
    ];
    expect(await read()).toEqual([live, ended, ['', 0, ''], ['', 0, '']]);
    expect(await keys.withAccess('test', read)).toEqual([live, ended, ['Ada', 0, ''], live]);
  });

  it('open by the documented format alone', () => {
    const bodies = Object.fromEntries(rows.map(({ address, body }) => [address, body]));
    expect(events.map(({ id, name }) => decryptIndependently(bodies, id, name))).toEqual([
      'Ada',
      'erased',
      'Ada',
      'Ada',
    ]);
  });
});
