import { Column, DataSource, Entity, ManyToOne, PrimaryColumn } from 'typeorm';
import { expect, it } from 'vitest';
import { DataSubjectId, PersonalData } from '../../lib/core';
import { backfill, BlindIndex, checkDataSource, protectDataSource } from '../../lib/typeorm';
import { describeOnEach } from '../support/databases';
import { Account, Customer, Purchase } from '../support/entities';
import { failureOf, kitOn, Note } from '../support/kit';
import { useProtectedSource } from '../support/protected-source';

const asJson = {
  to: (value) => value && JSON.stringify(value),
  from: (text) => (text === null ? null : JSON.parse(text)),
};

@Entity('owner')
class Owner {
  @PrimaryColumn('varchar') id: string;
  @Column('text', { nullable: true, transformer: asJson }) payload: any;
}

class Place {
  @Column('text', { nullable: true }) @PersonalData() street: string;
}

@Entity('pet')
class Pet {
  @PrimaryColumn('integer') id: number;
  @ManyToOne(() => Owner, { onUpdate: 'CASCADE' }) @DataSubjectId() owner: any;
  @Column('text', { nullable: true, transformer: asJson }) @PersonalData() tags: any;
  @Column(() => Place) place: any;
}

describeOnEach('edge cases', (dialect) => {
  @Entity('login')
  class Login {
    @PrimaryColumn({ type: dialect === 'postgres' ? 'timestamp' : 'datetime', precision: 6 }) at: Date;
    @Column('varchar') @DataSubjectId() user: string;
    @Column('text') @PersonalData() @BlindIndex() address: string;
  }

  const db = useProtectedSource(dialect, [Account, Customer, Purchase, Owner, Pet, Login]);
  const query = () => db.repository(Customer).createQueryBuilder('c');
  const q = { q: 'canary' };

  it.each<[string, () => Promise<unknown>]>([
    ['a cast', () => query().where('CAST(c.name AS char) LIKE :q', q).getMany()],
    ['IS DISTINCT FROM', () => query().where(':q IS NOT DISTINCT FROM c.name', q).getMany()],
    ["the table's name", () => query().delete().where('customer.name = :q', q).execute()],
    ["a selection's name", () => query().orderBy('c_name').getMany()],
    [
      'a copy by SQL',
      () =>
        query()
          .update()
          .set({ code: () => 'name' })
          .execute(),
    ],
    ['a relation with no id', () => db.repository(Purchase).update(1, { customer: { id: undefined } })],
    ['a dotted path', () => db.repository(Pet).update(1, { 'place.street': 'canary' })],
    ['a cascade from an undecorated parent', () => db.repository(Owner).update('a', { id: 'b' })],
    [
      'a transformer that stores a clear object',
      () => db.repository(Owner).insert({ id: 'a', payload: new Note('a', 'canary') }),
    ],
  ])('refuse %s', async (_name, run) => expect((await failureOf(run)).code).toBe('GDPR-4103'));

  it('allow DISTINCT beside the primary key, and add no index property to an entity', async () => {
    await db.repository(Customer).save({ name: 'canary' });
    expect(await query().select(['c.id', 'c.name']).distinct().getRawMany()).toHaveLength(1);
    expect(await db.repository(Account).save({ id: 'a', email: 'canary' })).not.toHaveProperty('emailIndex');
  });

  it('load the other rows when a transformer cannot parse a replacement', async () => {
    await db.repository(Owner).save([{ id: 'a' }, { id: 'b' }]);
    await db.repository(Pet).save(['a', 'b'].map((id, at) => ({ id: at, owner: { id }, tags: ['canary'] })));
    await db.kit.keys.eraseSubject('a');
    expect((await db.repository(Pet).find({ order: { id: 'ASC' } })).map(({ tags }) => tags)).toEqual([
      null,
      ['canary'],
    ]);
  });

  it('index and sweep a row whose key has microseconds', async () => {
    await db.insertRaw(Login, { at: '2020-01-02 03:04:05.678901', user: 'a', address: 'canary' });
    await backfill(db.source);
    expect(await db.repository(Login).countBy({ address: 'canary' })).toBe(1);
    await db.kit.keys.eraseSubject('a');
    expect((await db.rows(Login))[0].addressIndex).toBeNull();
  });

  it('backfill past rows that duplicate each other', async () => {
    await db.insertRaw(
      Account,
      ['same', 'other', 'SAME'].map((email, id) => ({ id: `s${id}`, email, nick: 'n' })),
    );
    expect(await backfill(db.source)).toMatchObject({
      changed: 3,
      skipped: [{ column: 'Account.email', count: 1 }],
    });
    expect(await db.repository(Account).countBy({ nick: 'n' })).toBe(3);
    expect((await checkDataSource(db.source)).problems).toEqual([
      { column: 'Account.email', kind: 'index', count: 1 },
    ]);
  });

  if (dialect === 'postgres') {
    it('merge no returned ciphertext into an entity', async () => {
      const customer = await db.repository(Customer).save({ name: 'canary', code: 'taken' });
      const deletion = query().softDelete().whereEntity(customer).returning('*');
      expect((await failureOf(deletion.execute())).code).toBe('GDPR-4103');
      const values = [
        { name: 'canary', code: 'taken' },
        { name: 'canary', city: 'canary' },
      ];
      await query().insert().values(values).orIgnore().returning('*').execute();
      expect(JSON.stringify(values)).not.toContain('gdpr2:');
    });
  }
});

it("a relation that drops its target's prefix fails at start-up", async () => {
  @Entity()
  class Employee {
    @PrimaryColumn('integer') @DataSubjectId({ prefix: 'employee-' }) id: number;
  }
  @Entity()
  class Payslip {
    @PrimaryColumn('integer') id: number;
    @ManyToOne(() => Employee) @DataSubjectId() employee: any;
    @Column('text') @PersonalData() iban: string;
  }
  const source = new DataSource({
    type: 'better-sqlite3',
    database: ':memory:',
    entities: [Employee, Payslip],
  });
  const error = await failureOf(protectDataSource(source, kitOn().encrypter).initialize());
  expect(error.message).toMatch(/Payslip.employee.*prefix: 'employee-'/);
});
