import { randomUUID } from 'node:crypto';
import { Column, Entity, In, MoreThan, PrimaryColumn, PrimaryGeneratedColumn } from 'typeorm';
import { expect, it } from 'vitest';
import { DataSubjectId, PersonalData } from '../../lib/core';
import { BlindIndex } from '../../lib/typeorm';
import { describeOnEach } from '../support/databases';
import { Customer, Purchase } from '../support/entities';
import { failureOf } from '../support/kit';
import { useProtectedSource } from '../support/protected-source';

@Entity('guest')
class Guest {
  @PrimaryGeneratedColumn() @DataSubjectId({ prefix: 'guest-' }) id: number;
  @Column('text') @PersonalData() @BlindIndex() email: string;
  @Column('integer', { nullable: true, unique: true }) seat: number;
}

@Entity('member')
class Member {
  @PrimaryGeneratedColumn('uuid') @DataSubjectId() id: string;
  @Column('integer', { unique: true }) seat: number;
  @Column('text') @PersonalData() name: string;
}

@Entity('form')
class Form {
  @PrimaryColumn('varchar') @DataSubjectId() owner: string;
  @PrimaryColumn('integer') page: number;
  @Column('text') @PersonalData() @BlindIndex() question: string;
  @Column('text') @PersonalData() @BlindIndex() answer: string;
}

const times = <T>(length: number, make: (at: number) => T) => Array.from({ length }, (_, at) => make(at));

describeOnEach('the cost of a write', (dialect) => {
  const db = useProtectedSource(dialect, [Customer, Purchase, Guest, Member, Form]);
  const isMysql = dialect === 'mysql' || dialect === 'mariadb';
  /** The first word of each statement that the work sends. */
  async function verbsOf(work: () => Promise<unknown>) {
    await db.kit.engine.keys.hooks.drain();
    const start = db.statements.length;
    await work();
    return db.statements.slice(start).map((statement) => statement.split(' ')[0]);
  }

  it('is one statement, and no trip to the key store, when the update says whose row it is', async () => {
    db.restart({}, { maxStalenessMs: 600_000 });
    const [customers, purchases, forms] = [Customer, Purchase, Form].map(db.repository);
    const { id } = await customers.save({ name: 'canary' });
    const purchase = await purchases.save({ customer: { id } });
    await forms.insert({ owner: 'ada', page: 1, question: 'canary', answer: 'canary' });
    await customers.find();
    await db.kit.engine.keys.hooks.drain();
    db.shared.calls.length = 0;
    for (const update of [
      () => customers.update(id, { name: 'canary 1' }),
      () => customers.update({ id, rank: 0 }, { id, name: 'canary 2' }),
      () =>
        customers.createQueryBuilder().update().set({ city: 'canary 3' }).where('id = :id', { id }).execute(),
      () => purchases.update({ id: purchase.id, customer: { id } }, { address: 'canary 4' }),
      () => purchases.update(purchase.id, { customer: { id }, address: 'canary 5' }),
      () => forms.update({ owner: 'ada', page: 1 }, { answer: 'canary 6' }),
    ])
      expect(await verbsOf(async () => expect((await update()).affected).toBe(1))).toEqual(['UPDATE']);
    expect(await verbsOf(() => purchases.update(purchase.id, { address: 'canary 7' }))).toEqual([
      'SELECT',
      'UPDATE',
    ]);
    expect(db.shared.calls).toEqual([]);

    await db.restart().engine.open();
    expect(await verbsOf(() => customers.update(id, { name: 'canary 8' }))).toEqual(['UPDATE']);
    expect(await customers.find()).toMatchObject([{ name: 'canary 8', city: 'canary 3' }]);
    expect(await purchases.find()).toMatchObject([{ address: 'canary 7' }]);
  });

  it('includes no search for the key of an id that was just made, which is still found if it exists', async () => {
    db.restart({}, { maxStalenessMs: 600_000 });
    const guests = db.repository(Guest);
    await db.repository(Member).save({ seat: 1, name: 'canary' });
    await db.kit.engine.keys.hooks.drain();
    db.shared.calls.length = 0;
    await db.repository(Member).save({ seat: 2, name: 'canary' });
    expect(db.shared.calls).toEqual(['create']);

    await guests.save({ email: 'canary' });
    await db.kit.keys.eraseSubject(2, { of: Guest });
    db.restart();
    expect((await failureOf(guests.save({ email: 'canary' }))).code).toBe('GDPR-6004');
  });

  it('includes no key for a row that is not there, and none of a wrong subject', async () => {
    const [customers, forms] = [Customer, Form].map(db.repository);
    const [a, b, gone] = await customers.save(times(3, (rank) => ({ name: 'canary', rank })));
    await forms.insert(['ada', 'ADA'].map((owner, page) => ({ owner, page, question: 'q', answer: 'a' })));
    await db.kit.keys.eraseSubject(gone.id);
    await customers.delete(gone.id);
    const unknown = randomUUID();
    for (const id of [unknown, gone.id])
      expect((await customers.update(id, { name: 'canary' })).affected).toBe(0);
    expect(await db.kit.engine.keys.readRecords([unknown])).toEqual([undefined]);

    const either = customers.createQueryBuilder().update().set({ name: 'canary both' });
    await either.where('id = :id', { id: a.id }).andWhere('rank = 0 OR rank = 1').execute();
    expect((await customers.findOneBy({ id: b.id })).name).toBe('canary both');
    const { affected } = await forms.update({ owner: 'ADA', page: 0 }, { answer: 'canary' });
    expect([affected, (await forms.findOneBy({ page: 0 })).answer]).toEqual(
      isMysql ? [1, 'canary'] : [0, 'a'],
    );
  });

  it('is two statements for an update or an upsert of a thousand rows', async () => {
    const members = db.repository(Member);
    await members.insert(times(500, (seat) => ({ seat, name: 'canary' })));
    const rows = times(1000, (seat) => ({ seat, name: `canary ${seat}` }));
    const names = async () => (await members.find({ order: { seat: 'ASC' } })).map(({ name }) => name);
    expect(await verbsOf(() => members.upsert(rows, ['seat']))).toEqual(['SELECT', 'INSERT']);
    expect(await names()).toEqual(rows.map(({ name }) => name));

    const ids = (await db.rows(Member)).map(({ id }) => id);
    expect(await verbsOf(() => members.update(ids, { name: 'canary by id' }))).toEqual(['SELECT', 'UPDATE']);
    const update = () => members.update({ seat: MoreThan(0) }, { name: 'canary by seat' });
    expect(await verbsOf(update)).toEqual(['SELECT', 'UPDATE']);
    expect(await names()).toEqual(['canary by id', ...Array(999).fill('canary by seat')]);
  });

  it('is a few statements for more rows with auto-increment ids, and all or nothing', async () => {
    const guests = db.repository(Guest);
    await guests.insert({ email: 'canary' });
    const rows = times(1500, (seat) => ({ email: `canary ${seat}`, seat }));
    const inserting = await verbsOf(() => guests.insert(rows));
    expect(inserting.length).toBe({ postgres: 2, sqlite: 2, mariadb: 5, mysql: 6 }[dialect]);
    expect(await guests.find({ where: { id: MoreThan(1) }, order: { id: 'ASC' } })).toEqual(rows);

    // The last row takes the seat of the first.
    const clash = { email: 'canary clash', seat: () => 'CASE WHEN seat = 1499 THEN 0 ELSE seat END' };
    const failing = (manager) => failureOf(manager.update(Guest, { id: MoreThan(1) }, clash));
    expect((await failing(db.source.manager)).name).toBe('QueryFailedError');
    expect((await db.source.transaction(failing)).name).toBe('QueryFailedError');
    expect(await guests.countBy({ email: 'canary clash' })).toBe(0);

    const updating = await verbsOf(async () =>
      expect((await guests.update({ id: MoreThan(1) }, { email: 'canary all' })).affected).toBe(1500),
    );
    expect(updating.length).toBe(dialect === 'postgres' ? 2 : 6);
    expect(new Set((await guests.findBy({ email: In(['canary all']) })).map(({ email }) => email))).toEqual(
      new Set(['canary all']),
    );
  });

  if (!isMysql) {
    it('stays within the limit on parameters if it does so without indexes', async () => {
      const count = dialect === 'postgres' ? 11_000 : 6600;
      await db
        .repository(Form)
        .insert(times(count, (page) => ({ owner: 'a', page, question: 'q', answer: `${page}` })));
      expect(await db.repository(Form).findBy({ question: 'q', answer: '77' })).toMatchObject([{ page: 77 }]);
    });
  }
});
