import {
  Column,
  CreateDateColumn,
  DataSource,
  Entity,
  Not,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  UpdateDateColumn,
} from 'typeorm';
import { afterEach, beforeEach, expect, it, vi } from 'vitest';
import {
  DataSubjectId,
  PersonalData,
  replacedFieldsOf,
  SerializedPersonalData,
  SubjectExporter,
} from '../../lib/core';
import { backfill, BlindIndex, checkDataSource, protectDataSource, Searchable } from '../../lib/typeorm';
import { describeOnEach } from '../support/databases';
import { failureOf, kitOn, listOf } from '../support/kit';
import { useProtectedSource } from '../support/protected-source';

const tenYears = { keep: { years: 10 }, from: 'issuedOn', overridesErasure: true } as const;

@Entity()
class Bill {
  @PrimaryColumn('int') id: number;
  @Column('varchar', { length: 20 }) @DataSubjectId() payer: string;
  @Column('date', { nullable: true }) issuedOn: string;
  @Column('text', { nullable: true })
  @PersonalData({ retention: tenYears })
  @BlindIndex()
  @Searchable({ index: 'prefix' })
  name: string;
  @Column('text', { nullable: true }) @PersonalData({ retention: tenYears }) @BlindIndex() iban: string;
  @SerializedPersonalData({ retention: tenYears }) amount: number;
  @Column('text', { nullable: true }) amountEncrypted: string;
  @Column('text', { nullable: true }) @PersonalData() remark: string;
}

@Entity()
class Visit {
  @PrimaryGeneratedColumn() @DataSubjectId({ prefix: 'visit-' }) id: number;
  @CreateDateColumn() createdAt: Date;
  @Column('text')
  @PersonalData({ retention: { keep: { days: 30 }, from: 'createdAt', precision: 'day' } })
  ip: string;
  @Column('text') @PersonalData({ retention: { keep: { days: 60 }, precision: 'day' } }) agent: string;
}

const DAY_MS = 86_400_000;
const yearsAgo = (years: number) => `${new Date().getUTCFullYear() - years}-06-15`;
const billOf = (id: number, issuedOn = yearsAgo(1), payer = 'a') => ({
  ...{ id, payer, issuedOn, amount: id + 0.5 },
  ...{ name: `Canary ${id}`, iban: `canary-iban-${id}`, remark: 'canary remark' },
});

describeOnEach('retention', (dialect) => {
  const db = useProtectedSource(dialect, [Bill, Visit]);
  const bills = () => db.repository(Bill);
  const load = (id: number) => bills().findOneByOrFail({ id });
  const all = async (property: string) =>
    (await bills().find({ order: { id: 'ASC' } })).map((bill) => bill[property]);
  const codeOf = async (work) => (await failureOf(work)).code;
  const passDays = (days: number) =>
    vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + days * DAY_MS, shouldAdvanceTime: true });
  beforeEach(() => bills().insert([billOf(1), billOf(2, yearsAgo(11))]));
  afterEach(() => void vi.useRealTimers());

  it('lets a sweep destroy what has ended, with its indexes, and nothing else', async () => {
    expect(await all('name')).toEqual(['Canary 1', 'Canary 2']);
    await db.kit.keys.sweep();
    expect([await all('name'), await all('amount')]).toEqual([
      ['Canary 1', ''],
      [1.5, 0],
    ]);
    expect(await all('remark')).toEqual(['canary remark', 'canary remark']);
    expect(replacedFieldsOf(await load(2))).toEqual({ name: 'erased', iban: 'erased', amount: 'erased' });
    await db.kit.engine.keys.hooks.drain();
    const rows = (await db.rows(Bill)).sort((a, b) => a.id - b.id);
    expect(rows.map(({ nameIndex }) => nameIndex)).toEqual([expect.any(String), null]);
    expect(await checkDataSource(db.source)).toMatchObject({ ok: true, problems: [] });
  });

  it('keeps a value through an erasure, restricted, and with its index', async () => {
    await bills().insert(billOf(3, yearsAgo(1), 'b'));
    await db.kit.keys.eraseSubject('a', { of: Bill });
    const bill = await load(1);
    expect(replacedFieldsOf(bill)).toEqual({
      name: 'restricted',
      iban: 'restricted',
      amount: 'restricted',
      remark: 'erased',
    });
    expect([
      await bills().countBy({ name: 'Canary 1' }),
      await bills().countBy({ iban: 'canary-iban-1' }),
    ]).toEqual([0, 0]);
    expect(await bills().countBy({ id: 1, iban: Not('x') })).toBe(0);

    await bills().save(bill);
    expect(await codeOf(bills().update(1, { name: '' }))).toBe('GDPR-6030');
    expect(await codeOf(bills().update(1, { name: 'canary new' }))).toBe('GDPR-6004');
    expect(await codeOf(bills().update(1, { issuedOn: yearsAgo(11) }))).toBe('GDPR-6030');
    expect(await backfill(db.source)).toMatchObject({ changed: 0, skipped: [] });
    expect(await checkDataSource(db.source)).toMatchObject({ ok: true, problems: [] });

    const found = await db.kit.keys.withAccess('tax audit', () => bills().findOneBy({ name: 'Canary 1' }));
    expect(found).toMatchObject({ ...billOf(1), remark: '' });
    const [record] = await listOf(new SubjectExporter(db.kit.encrypter).exportSubject('a', { of: Bill }));
    expect(record.data).toEqual({ name: 'Canary 1', iban: 'canary-iban-1', amount: 1.5 });
  });

  it('reads a selection that has neither the date nor the subject', async () => {
    expect(await bills().findOne({ where: { id: 1 }, select: { id: true, name: true } })).toEqual({
      id: 1,
      name: 'Canary 1',
    });
  });

  it('takes the date of each row for an update that does not give it', async () => {
    await bills().update({ payer: 'a' }, { name: 'canary all' });
    await bills().update({ id: 2, payer: 'a' }, { iban: 'canary one' });
    await bills().save({ id: 1, iban: 'canary saved' });
    await db.kit.keys.sweep();
    expect([await all('name'), await all('iban')]).toEqual([
      ['canary all', ''],
      ['canary saved', ''],
    ]);
  });

  it('moves the values when their date changes', async () => {
    await bills().update(1, { issuedOn: yearsAgo(12) });
    await bills().save({ id: 2, issuedOn: yearsAgo(2) });
    await db.kit.keys.sweep();
    expect([await all('name'), await all('amount')]).toEqual([
      ['', 'Canary 2'],
      [0, 2.5],
    ]);
    // What has ended stays so, and does not stand in the way.
    await bills().update({ payer: 'a' }, { issuedOn: yearsAgo(3) });
    expect([await all('name'), await all('issuedOn')]).toEqual([
      ['', 'Canary 2'],
      [yearsAgo(3), yearsAgo(3)],
    ]);
    expect(await bills().countBy({ name: 'Canary 2' })).toBe(1);
  });

  it('keeps the end when a row moves to another subject', async () => {
    await bills().update({ payer: 'a' }, { payer: 'b' });
    await db.kit.keys.sweep();
    expect(await all('name')).toEqual(['Canary 1', '']);
  });

  it('refuses a write whose end date it cannot know', async () => {
    const before = await db.rows(Bill);
    expect(await codeOf(bills().insert(billOf(3, null)))).toBe('GDPR-6035');
    expect(await codeOf(bills().update(1, { issuedOn: null }))).toBe('GDPR-6035');
    expect(await codeOf(bills().update(1, { issuedOn: () => 'CURRENT_DATE' }))).toBe('GDPR-4103');
    expect(await codeOf(bills().upsert({ id: 1, payer: 'a', name: 'canary' }, ['id']))).toBe('GDPR-4103');
    expect(await codeOf(bills().upsert({ id: 1, payer: 'a', issuedOn: yearsAgo(2) }, ['id']))).toBe(
      'GDPR-4103',
    );
    expect(await db.rows(Bill)).toEqual(before);
    await bills().insert({ id: 3, payer: 'a', remark: 'canary' });
    await bills().upsert(billOf(2), ['id']);
    await db.kit.keys.sweep();
    expect(await all('name')).toEqual(['Canary 1', 'Canary 2', null]);
  });

  it('has the check find a date that was changed behind its back, and the backfill follow it', async () => {
    const name = (text: string) => db.source.driver.escape(text);
    await db.source.query(`UPDATE bill SET ${name('issuedOn')} = '${yearsAgo(2)}' WHERE id = 2`);
    const { ok, problems } = await checkDataSource(db.source);
    expect([ok, problems[0]]).toEqual([
      false,
      { column: 'Bill.name', kind: 'outdated', cause: 'old-keys', count: 1 },
    ]);
    expect(await backfill(db.source)).toMatchObject({ changed: 1 });
    await db.kit.keys.sweep();
    expect(await all('name')).toEqual(['Canary 1', 'Canary 2']);
  });

  it('runs from the creation date or the time of writing, which a later backfill does not extend', async () => {
    const visits = db.repository(Visit);
    const { id } = await visits.save({ ip: 'canary ip', agent: 'canary agent' });
    const afterDays = async (days: number) => {
      passDays(days);
      await db.kit.keys.sweep();
      const { ip, agent } = await visits.findOneBy({ id });
      return [ip, agent];
    };
    expect(await afterDays(28)).toEqual(['canary ip', 'canary agent']);
    await db.kit.keys.rotate(`visit-${id}`);
    expect(await backfill(db.source)).toMatchObject({ changed: 1 });
    expect(await afterDays(5)).toEqual(['', 'canary agent']);
    expect(await afterDays(30)).toEqual(['', '']);
  });
});

it.each([
  ['is not a column', () => undefined],
  ['changes by itself', UpdateDateColumn()],
])('refuses at start-up a retention whose date %s', async (problem, decorator: any) => {
  @Entity()
  class Unfit {
    @PrimaryColumn('int') @DataSubjectId() id: number;
    @decorator at: Date;
    @Column('text') @PersonalData({ retention: { keep: { days: 1 }, from: 'at' } }) text: string;
  }
  const source = new DataSource({ type: 'better-sqlite3', database: ':memory:', entities: [Unfit] });
  protectDataSource(source, kitOn().encrypter);
  expect((await failureOf(source.initialize())).message).toMatch(new RegExp(`GDPR-4102.*${problem}`));
});
