import { randomUUID } from 'node:crypto';
import { Column, DataSource, Entity, In, InsertQueryBuilder, PrimaryGeneratedColumn } from 'typeorm';
import { expect, it } from 'vitest';
import { DataSubjectId, PersonalData, SubjectErasedException } from '../../lib/core';
import { describeOnEach } from '../support/databases';
import { Customer, Purchase } from '../support/entities';
import { ciphertext, failureOf, make } from '../support/kit';
import { useProtectedSource } from '../support/protected-source';

@Entity('ticket')
class Ticket {
  @PrimaryGeneratedColumn() @DataSubjectId({ prefix: 'ticket-' }) id: number;
  @Column('varchar', { length: 120 }) @PersonalData() text: string;
}

const name = 'canary name';

describeOnEach('writes', (dialect) => {
  const db = useProtectedSource(dialect, [Customer, Purchase, Ticket]);
  const customers = () => db.repository(Customer);
  const builder = () => db.source.createQueryBuilder();
  const namesByRank = async () =>
    (await customers().find({ order: { rank: 'ASC' } })).map((customer) => customer.name);
  const saveThree = () =>
    customers().save(
      [0, 1, 2].map((rank) => ({ name: `canary ${rank}`, city: 'canary city', rank, code: `c${rank}` })),
    );

  if (dialect === 'sqlite') {
    it('keep an auto-increment id of 0, which only MySQL takes as a request for the next', async () => {
      await db.repository(Ticket).save({ id: 0, text: name });
      expect(await db.repository(Ticket).find()).toEqual([{ id: 0, text: name }]);
    });
  }

  it.each<[string, () => Promise<unknown>]>([
    ['save of an entity', () => customers().save(make(Customer, { name }))],
    ['save of a plain object', () => customers().save({ name })],
    [
      'save with no listeners, transaction or reload',
      () => customers().save([{ name }], { listeners: false, transaction: false, reload: false, chunk: 1 }),
    ],
    ['insert', () => customers().insert({ name })],
    ['insert with an id in capitals', () => customers().insert({ id: randomUUID().toUpperCase(), name })],
    ['upsert', () => customers().upsert({ id: randomUUID(), name }, ['id'])],
    ['the manager', () => db.source.manager.save(Customer, { name })],
    ['the manager, by entity name', () => db.source.manager.insert('Customer', { name })],
    ['BaseEntity', () => Customer.create({ name }).save()],
    ['a transaction', () => db.source.transaction((manager) => manager.insert(Customer, [{ name }]))],
    ['a builder', () => builder().insert().into(Customer).values({ name }).execute()],
    ['a builder, by table name', () => builder().insert().into('customer').values({ name }).execute()],
    [
      'a builder with columns',
      () => builder().insert().into(Customer, ['name']).values({ name }).updateEntity(false).execute(),
    ],
    ['orIgnore', () => builder().insert().into(Customer).values({ name }).orIgnore().execute()],
    ['a cascade', () => db.repository(Purchase).save({ address: 'canary street', customer: { name } })],
  ])('%s stores ciphertext under the subject', async (_name, write) => {
    await write();
    const [row] = await db.rows(Customer);
    expect([row.name, await namesByRank()]).toEqual([ciphertext, [name]]);
    await db.kit.keys.eraseSubject(row.id);
    expect(await namesByRank()).toEqual(['[erased]']);
  });

  it("leaves the caller's entity clear, with its generated values, also after a failure and a retry", async () => {
    await customers().save({ name, code: 'taken' });
    const customer = make(Customer, { name, code: 'taken' });
    const error = await failureOf(customers().save(customer));
    expect([error.name, JSON.stringify(error).includes('canary'), customer.name]).toEqual([
      'QueryFailedError',
      false,
      name,
    ]);
    await customers().save(Object.assign(customer, { code: 'free' }));
    expect(customer).toMatchObject({ id: expect.any(String), name, city: null, rank: 0 });
    expect(await customers().findOneBy({ id: customer.id })).toEqual(customer);
    const inserted = make(Customer, { name });
    expect((await customers().insert(inserted)).identifiers).toEqual([{ id: inserted.id }]);
    expect((await customers().findOneBy({ id: inserted.id })).name).toBe(inserted.name);
  });

  it('writes nothing for no change, and no replacement over ciphertext', async () => {
    const [{ id }] = await saveThree();
    const stored = async () => (await db.rows(Customer)).find((row) => row.id === id).name;
    const before = await stored();
    db.statements.length = 0;
    await customers().save(await customers().findOneBy({ id }));
    expect(db.statements.filter((statement) => statement.startsWith('UPDATE'))).toEqual([]);
    await db.kit.keys.eraseSubject(id);
    await customers().save(Object.assign(await customers().findOneBy({ id }), { rank: 9 }));
    expect(await stored()).toBe(before);
    expect(await failureOf(customers().save({ id, name }))).toBeInstanceOf(SubjectErasedException);
    await customers().update(id, { city: null });
  });

  it.each<[string, (rows) => Promise<any>]>([
    ['criteria', () => customers().update({ rank: In([0, 1]) }, { name })],
    ['ids', ([a, b]) => customers().update([a.id, b.id], { name })],
    [
      'a builder',
      () =>
        builder()
          .update(Customer)
          .set({ name, code: () => 'code' })
          .where('rank = :a', { a: 0 })
          .orWhere('rank = 1')
          .execute(),
    ],
    [
      'save',
      ([a, b]) =>
        customers()
          .save([
            { id: a.id, name },
            { id: b.id, name },
          ])
          .then(() => ({ affected: 2 })),
    ],
  ])("an update by %s gives each row its own subject's key", async (_name, update) => {
    const saved = await saveThree();
    expect((await update(saved)).affected).toBe(2);
    await db.kit.keys.eraseSubject(saved[0].id);
    expect(await namesByRank()).toEqual(['[erased]', name, 'canary 2']);
  });

  it('updates all matched rows or none', async () => {
    const saved = await saveThree();
    await failureOf(customers().update({ rank: In([0, 1, 2]) }, { name, code: 'same' }));
    await db.kit.keys.eraseSubject(saved[2].id);
    expect(await failureOf(customers().update({ rank: In([0, 1, 2]) }, { name }))).toBeInstanceOf(
      SubjectErasedException,
    );
    expect(await namesByRank()).toEqual(['canary 0', 'canary 1', '[erased]']);
    expect((await customers().update({ rank: 7 }, { name })).affected).toBe(0);
  });

  it('keeps the id of a row that an upsert finds by another column', async () => {
    const [{ id }] = await saveThree();
    await customers().upsert(
      [
        { code: 'c0', name },
        { code: 'new', name, rank: 3 },
      ],
      ['code'],
    );
    expect(await customers().findOneBy({ code: 'c0' })).toMatchObject({ id, name, city: 'canary city' });
    expect((await failureOf(customers().upsert({ id: randomUUID(), code: 'c1', name }, ['code']))).code).toBe(
      'GDPR-4103',
    );
    expect(await namesByRank()).toEqual([name, 'canary 1', 'canary 2', name]);
  });

  it('moves fields to the new key when the subject changes', async () => {
    const [a, b, c] = await saveThree();
    const purchases = db.repository(Purchase);
    const [first, second] = await purchases.save(
      [1, 2].map(() => ({ customer: { id: a.id }, address: 'canary street' })),
    );
    await purchases.update(first.id, { customer: { id: b.id } });
    await builder().relation(Purchase, 'customer').of(second.id).set(b.id);
    await customers().update(c.id, { id: randomUUID() });
    for (const { id } of [a, c]) await db.kit.keys.eraseSubject(id);
    expect((await purchases.find()).map(({ address }) => address)).toEqual([
      'canary street',
      'canary street',
    ]);
    expect((await namesByRank())[2]).toBe('canary 2');
    expect((await failureOf(purchases.update(first.id, { customer: null }))).code).toBe('GDPR-6001');
  });

  it('cascades to rows whose subject is the new parent, and moves a child that is adopted', async () => {
    const parent = await customers().save({
      name,
      purchases: [{ address: 'canary 1' }, { address: 'canary 2' }],
    });
    const other = await customers().save({ name, purchases: [{ id: parent.purchases[1].id }] });
    await db.kit.keys.eraseSubject(parent.id);
    const addresses = async () =>
      (await db.repository(Purchase).find({ order: { id: 'ASC' } })).map(({ address }) => address);
    expect(await addresses()).toEqual(['', 'canary 2']);
    await db.kit.keys.eraseSubject(other.id);
    expect(await addresses()).toEqual(['', '']);
  });

  it('takes an auto-increment id as the subject, and leaves no row if its key cannot be had', async () => {
    const tickets = db.repository(Ticket);
    const saved = await tickets.save([{ text: 'canary 1' }, { text: 'canary 2' }]);
    expect((await tickets.insert([{ text: 'canary 3' }, { text: 'canary 4' }])).identifiers).toEqual([
      { id: 3 },
      { id: 4 },
    ]);
    await db.kit.keys.eraseSubject(saved[1].id, { of: Ticket });
    expect((await tickets.find({ order: { id: 'ASC' } })).map(({ text }) => text)).toEqual([
      'canary 1',
      '',
      'canary 3',
      'canary 4',
    ]);
    db.shared.isDown = true;
    expect((await failureOf(tickets.insert({ text: 'canary' }))).code).toBe('GDPR-5001');
    expect(await db.rows(Ticket)).toHaveLength(4);
  });

  it('soft-deletes, restores, increments and removes', async () => {
    const [first, second] = await saveThree();
    await customers().softRemove(await customers().findOneBy({ id: first.id }));
    await customers().softDelete(second.id);
    expect((await customers().find({ withDeleted: true })).map(({ city }) => city)).toEqual(
      Array(3).fill('canary city'),
    );
    await customers().restore(second.id);
    await customers().increment({ id: second.id }, 'rank', 5);
    await customers().remove(await customers().findOneBy({ rank: 2 }));
    expect(await namesByRank()).toEqual(['canary 1']);
  });

  it.each<[string, () => unknown, RegExp]>([
    [
      'SQL as a value',
      () =>
        builder()
          .update(Customer)
          .set({ name: () => "'x'" })
          .execute(),
      /cannot be set by SQL/,
    ],
    ['SQL in an insert', () => customers().insert({ name: () => "'x'" }), /cannot be set by SQL/],
    ['SQL as the subject', () => customers().insert({ id: () => "'x'", name }), /is a subject/],
    [
      'rendering without executing',
      () => builder().insert().into(Customer).values({ name }).getQueryAndParameters(),
      /Call execute/,
    ],
    [
      'a value too long for its column',
      () => db.repository(Ticket).insert({ text: 'canary'.repeat(20) }),
      /6010: Ticket.text needs \d+/,
    ],
    ['a value that is not text', () => customers().insert({ name: new Date() }), /6002: Customer.name/],
  ])('refuses %s', async (_name, write, reason) => {
    expect((await failureOf(write)).message).toMatch(reason);
    expect([await db.rows(Customer), await db.rows(Ticket)]).toEqual([[], []]);
  });

  // TypeORM 0.3 has no such method.
  if ('valuesFromSelect' in InsertQueryBuilder.prototype) {
    it('refuses insert from select', async () => {
      const select = builder().select('c.code').from(Customer, 'c');
      const insert = builder().insert().into(Customer, ['name']).valuesFromSelect(select);
      expect((await failureOf(insert.execute())).message).toMatch(/cannot be filled by a SELECT/);
    });
  }

  it('refuses to write through a data source that nobody protects', async () => {
    const stray = await new DataSource({
      ...db.database.options,
      entities: [Customer, Purchase],
    }).initialize();
    for (const write of [
      () => stray.manager.save(Customer, { name }),
      () => stray.manager.update(Customer, { rank: 0 }, { name }),
    ]) {
      expect((await failureOf(write)).message).toMatch(/4101.*protectDataSource/);
    }
    await stray.destroy();
  });
});
