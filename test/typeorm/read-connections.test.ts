import { Column, DataSource, Entity, ManyToOne, PrimaryColumn } from 'typeorm';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { DataSubjectId, PersonalData } from '../../lib/core';
import { protectDataSource } from '../../lib/typeorm';
import { createDatabase, describeOnEach, type TestDatabase } from '../support/databases';
import { kitOn, sharedStore } from '../support/kit';

@Entity('writer')
class Writer {
  @PrimaryColumn('integer') @DataSubjectId() id: number;
  @Column('text') @PersonalData() name: string;
}

@Entity('book')
class Book {
  @PrimaryColumn('integer') id: number;
  @ManyToOne(() => Writer) author: any;
  @ManyToOne(() => Writer) editor: any;
}

describeOnEach('a read that waits for keys, on a pool of one', (dialect) => {
  const store = sharedStore();
  let database: TestDatabase, source: DataSource;
  const restart = () => {
    const { encrypter, engine } = kitOn(store.engine());
    protectDataSource(source, encrypter);
    return engine.open();
  };
  beforeAll(async () => {
    database = await createDatabase(dialect);
    source = await new DataSource({
      ...database.options,
      entities: [Writer, Book],
      synchronize: true,
      poolSize: 1,
    }).initialize();
    await restart();
    await source.manager.insert(
      Writer,
      [1, 2].map((id) => ({ id, name: `name ${id}` })),
    );
    await source.manager.insert(Book, { id: 1, author: { id: 1 }, editor: { id: 2 } });
    // A subscriber must still have a runner to query with.
    source.subscribers.push({
      afterLoad: async (entity, { manager }) => void (entity.books = await manager.count(Book)),
    });
  });
  afterAll(async () => {
    await source.destroy();
    await database.drop();
  });

  const relations = { author: true, editor: true };
  const writer = (id: number) => ({ id, name: `name ${id}`, books: 1 });
  const book = { id: 1, books: 1, author: writer(1), editor: writer(2) };

  it.each<[string, () => Promise<unknown>, unknown]>([
    ['findOneBy', () => source.manager.findOneBy(Writer, { id: 1 }), writer(1)],
    [
      'findAndCount',
      () => source.manager.findAndCount(Writer, { order: { id: 'ASC' }, take: 1 }),
      [[writer(1)], 2],
    ],
    ['a page of a join', () => source.manager.find(Book, { relations, take: 1 }), [book]],
    [
      'relations by query',
      () => source.manager.find(Book, { relations, relationLoadStrategy: 'query' }),
      [book],
    ],
  ])('lets other queries run during %s', async (_name, read, expected) => {
    await restart();
    const counts = [];
    // The keys come only after another query has had the connection.
    store.around = async (_method, call) => (counts.push(await source.manager.count(Book)), call());
    try {
      expect(await read()).toEqual(expected);
    } finally {
      store.around = (_method, call) => call();
    }
    expect(counts).toContain(1);
    expect(await source.manager.count(Book)).toBe(1);
  });

  it('keeps the connection of its own transaction', async () => {
    await restart();
    store.around = (_method, call) => new Promise((resolve) => setTimeout(resolve, 5)).then(call);
    expect(await source.manager.findOne(Writer, { where: { id: 1 }, transaction: true })).toEqual(writer(1));
    store.around = (_method, call) => call();
  });
});
