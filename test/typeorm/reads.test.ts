import {
  Brackets,
  Column,
  Entity,
  IsNull,
  Like,
  ManyToOne,
  MoreThan,
  Not,
  PrimaryGeneratedColumn,
  ViewColumn,
  ViewEntity,
} from 'typeorm';
import { beforeEach, expect, it } from 'vitest';
import { DataSubjectId, PersonalData } from '../../lib/core';
import { decryptRaw, decryptRawStream } from '../../lib/typeorm';
import { describeOnEach, textOf } from '../support/databases';
import { Customer, Purchase } from '../support/entities';
import { ciphertext, failureOf, listOf } from '../support/kit';
import { useProtectedSource } from '../support/protected-source';

@Entity('review')
class Review {
  @PrimaryGeneratedColumn() id: number;
  @ManyToOne(() => Customer, { eager: true }) author: any;
  @ManyToOne(() => Customer, { lazy: true }) reader: any;
}

@ViewEntity('customer_names', { expression: 'SELECT id, name FROM customer' })
class CustomerName {
  @ViewColumn() @DataSubjectId() id: string;
  @ViewColumn() @PersonalData() name: string;
}

@Entity('product')
class Product {
  @PrimaryGeneratedColumn() id: number;
  @Column('varchar') name: string;
}

describeOnEach('reads', (dialect) => {
  const db = useProtectedSource(dialect, [Customer, Purchase, Review, Product, CustomerName], {
    cache: true,
  });
  const customers = () => db.repository(Customer);
  const query = () => customers().createQueryBuilder('c');
  const summary = (list) =>
    list.map(({ name, purchases }) => [name, ...purchases.map(({ address }) => address).sort()]);
  const whole = (rank: number) => [`canary ${rank}`, `canary ${rank}a`, `canary ${rank}b`];
  let saved: any[];
  beforeEach(async () => {
    saved = await customers().save(
      [0, 1, 2].map((rank) => ({
        name: `canary ${rank}`,
        rank,
        purchases: whole(rank)
          .slice(1)
          .map((address) => ({ address })),
      })),
    );
  });

  it.each<[string, () => Promise<any[]>]>([
    [
      'relations',
      () => customers().find({ relations: { purchases: true }, order: { rank: 'ASC' }, skip: 1, take: 2 }),
    ],
    [
      'relations by query',
      () =>
        customers().find({
          relations: { purchases: true },
          relationLoadStrategy: 'query',
          where: { rank: MoreThan(0) },
          order: { rank: 'ASC' },
        }),
    ],
    [
      'findAndCount',
      async () =>
        (
          await customers().findAndCount({
            relations: { purchases: true },
            order: { rank: 'ASC' },
            skip: 1,
            take: 5,
          })
        )[0],
    ],
    [
      'a join',
      () => query().leftJoinAndSelect('c.purchases', 'p').where('c.rank > 0').orderBy('c.rank').getMany(),
    ],
    [
      'a mapped join',
      () =>
        query()
          .leftJoinAndMapMany('c.purchases', Purchase, 'p', 'p.customer_id = c.id')
          .where('c.rank > 0')
          .orderBy('c.rank')
          .getMany(),
    ],
    [
      'a partial join',
      () =>
        query()
          .leftJoin('c.purchases', 'p')
          .select(['c.id', 'c.name', 'c.rank', 'p.id', 'p.address'])
          .orderBy('c.rank')
          .skip(1)
          .take(2)
          .getMany(),
    ],
  ])('decrypts through %s', async (_name, read) => {
    expect(summary(await read())).toEqual([whole(1), whole(2)]);
  });

  it('decrypts eager and lazy relations, views and preloads', async () => {
    await db.repository(Review).insert({ author: saved[0].id, reader: saved[1].id });
    const [review] = await db.repository(Review).find();
    expect([review.author.name, (await review.reader).name]).toEqual(['canary 0', 'canary 1']);
    expect((await db.repository(CustomerName).findOneBy({ id: saved[2].id })).name).toBe('canary 2');
    expect((await customers().preload({ id: saved[0].id, rank: 5 })).name).toBe('canary 0');
    expect(await query().relation('purchases').of(saved[0].id).loadMany()).toHaveLength(2);
  });

  it('decrypts a field whose subject was not selected, and does not add the subject', async () => {
    const customer = await query().select('c.name').where('c.rank = 1').getOne();
    expect([customer.name, customer.id]).toEqual(['canary 1', undefined]);
    expect(await customers().find({ select: { name: true }, where: { rank: 2 } })).toEqual([
      { name: 'canary 2' },
    ]);
  });

  it('keeps only ciphertext in the query cache, so that erasure reaches it', async () => {
    const read = async () => (await customers().find({ where: { rank: 0 }, cache: 600_000 }))[0].name;
    expect(await read()).toBe('canary 0');
    await db.kit.keys.eraseSubject(saved[0].id);
    expect(await read()).toBe('[erased]');
  });

  it('looks up the keys of 1,000 subjects together, relations included', async () => {
    const many = Array.from({ length: 1000 }, () => ({ name: 'canary', rank: 9 }));
    await customers().save(many, { chunk: 500 });
    await db.repository(Purchase).save(
      many.map(({ id }: any) => ({ customer: { id }, address: 'canary' })),
      { chunk: 500 },
    );
    await db.restart({}, { maxStalenessMs: 600_000 }).engine.open();
    db.shared.calls.length = 0;
    const loaded = await customers().find({ where: { rank: 9 }, relations: { purchases: true } });
    expect(summary(loaded)).toEqual(Array(1000).fill(['canary', 'canary']));
    expect(db.shared.calls).toEqual(['read']);
  });

  it('reads nothing clear of a subject who is erased while a large result is decrypted', async () => {
    const many: any[] = Array.from({ length: 250 }, (_, at) => ({ name: 'canary', rank: 100 + at }));
    await customers().save(many);
    const { engine, keys } = db.restart({}, { maxStalenessMs: 600_000 });
    await engine.open();
    await customers().findBy({ rank: 100 });
    db.shared.around = async (_method, call) => {
      db.shared.around = (_method, call) => call();
      await keys.eraseSubject(many[0].id);
      return call();
    };
    const loaded = await customers().find({ where: { rank: MoreThan(99) }, order: { rank: 'ASC' } });
    expect(loaded.map(({ name }) => name)).toEqual(['[erased]', ...Array(249).fill('canary')]);
  });

  it('leaves undecorated entities alone, even in an outage', async () => {
    db.shared.isDown = true;
    await db.repository(Product).save({ name: 'tea' });
    expect(
      await db.repository(Product).find({ where: { name: Like('t%') }, order: { name: 'ASC' } }),
    ).toEqual([{ id: 1, name: 'tea' }]);
    expect((await failureOf(customers().find())).code).toBe('GDPR-5001');
  });

  it('leaves raw results encrypted, for decryptRaw', async () => {
    const rows = await query().orderBy('c.rank').getRawMany();
    const { raw, entities } = await query().orderBy('c.rank').getRawAndEntities();
    expect([rows[0].c_name, raw[0].c_name, entities[0].name]).toEqual([ciphertext, ciphertext, 'canary 0']);
    expect((await decryptRaw(db.source, Customer, rows, { alias: 'c' }))[1]).toMatchObject({
      c_name: 'canary 1',
    });
    const renamed = await query()
      .select('c.name', 'who')
      .addSelect('c.id', 'owner')
      .where('c.rank = 2')
      .getRawMany();
    expect(
      await decryptRaw(db.source, Customer, renamed, { columns: { name: 'who', id: 'owner' } }),
    ).toMatchObject([{ who: 'canary 2' }]);
    expect(
      (await failureOf(decryptRaw(db.source, Customer, renamed, { columns: { name: 'who' } }))).message,
    ).toMatch(/not its subject/);
  });

  if (dialect !== 'sqlite') {
    it('leaves streams encrypted', async () => {
      const runner = db.source.createQueryRunner();
      const stream = await query().setQueryRunner(runner).orderBy('c.rank').stream();
      const rows = await listOf<any>(
        decryptRawStream(db.source, Customer, stream, { alias: 'c', batchSize: 2 }),
      );
      await runner.release();
      expect(rows.map((row) => row.c_name)).toEqual(['canary 0', 'canary 1', 'canary 2']);
    });
  }

  if (dialect === 'postgres' || dialect === 'mariadb') {
    it('leaves returned rows encrypted', async () => {
      const values = { name: 'canary 3' };
      const { raw } = await query().insert().values(values).returning(['id', 'name']).execute();
      expect([raw[0].name, values.name]).toEqual([ciphertext, 'canary 3']);
      expect(await decryptRaw(db.source, Customer, raw)).toMatchObject([{ name: 'canary 3' }]);
    });
  }

  it.each<[string, () => Promise<unknown>]>([
    ['findBy', () => customers().findBy({ name: 'canary 0' })],
    ['Like', () => customers().countBy({ name: Like('canary%') })],
    [
      'a condition through a relation',
      () => db.repository(Purchase).findBy({ customer: { name: 'canary 0' } }),
    ],
    [
      'a condition on a relation of an undecorated entity',
      () => db.repository(Review).existsBy({ author: { name: 'canary 0' } }),
    ],
    ['order', () => customers().find({ order: { name: 'ASC' } })],
    [
      'order with paging and a join',
      () => customers().find({ relations: { purchases: true }, order: { name: 'ASC' }, take: 1 }),
    ],
    ['a fragment', () => query().where('LOWER(c.name) = :name', { name: 'canary 0' }).getMany()],
    [
      'a fragment in brackets',
      () =>
        query()
          .where(new Brackets((inner) => inner.where('c.name = :name', { name: 'canary 0' })))
          .getCount(),
    ],
    [
      'a join condition',
      () => query().innerJoin('c.purchases', 'p', 'p.address = :a', { a: 'canary' }).getMany(),
    ],
    ['groupBy', () => query().select('COUNT(*)').groupBy('c.city').getRawMany()],
    ['delete', () => customers().delete({ name: 'canary 0' })],
    ['softDelete', () => customers().softDelete({ name: 'canary 0' })],
    ['update', () => customers().update({ name: 'canary 0' }, { rank: 1 })],
  ])('refuses %s on an encrypted column with no index', async (_name, read) => {
    const error = await failureOf(read);
    expect(error.message).toMatch(/4103: (Customer|Purchase)\.\w+ is encrypted/);
    expect(textOf(error)).not.toContain('canary');
  });

  it('can ask whether an encrypted column is null', async () => {
    expect([
      await customers().countBy({ city: IsNull() }),
      await customers().countBy({ name: Not(IsNull()) }),
    ]).toEqual([3, 3]);
    expect(await query().where('c.city IS NOT NULL').getCount()).toBe(0);
  });
});
