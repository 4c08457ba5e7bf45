import { Column, DataSource, Entity, ILike, In, Like, MoreThan, Not, PrimaryColumn } from 'typeorm';
import { describe, expect, it } from 'vitest';
import { DataSubjectId, PersonalData } from '../../../lib/core';
import { backfill, BlindIndex, checkDataSource, protectDataSource, Searchable } from '../../../lib/typeorm';
import { describeOnEach } from '../../support/databases';
import { failureOf, kitOn, listOf } from '../../support/kit';
import { useProtectedSource } from '../../support/protected-source';

class Address {
  @Column('text', { nullable: true }) @PersonalData() @Searchable({ index: 'prefix' }) city: string;
}

@Entity('client')
class Client {
  @PrimaryColumn('integer') @DataSubjectId() id: number;

  @Column('integer', { default: 0 }) team: number;
  @Column('text', { nullable: true })
  @PersonalData({ replacement: 'gone' })
  @Searchable({ maxRows: 5, collation: 'sv' })
  name: string;
  @Column('text', { nullable: true })
  @PersonalData({ replacement: 'gone' })
  @BlindIndex()
  @Searchable({ index: 'substring', maxRows: 5 })
  email: string;
  @Column('text', { nullable: true }) @PersonalData() note: string;
  @Column(() => Address) address: Address;
}

@Entity('handle')
class Handle {
  @PrimaryColumn('integer') @DataSubjectId() id: number;
  @Column('citext') @PersonalData() @Searchable() name: string;
}

describeOnEach('a searchable column', (dialect) => {
  const db = useProtectedSource(dialect, [Client]);
  const clients = () => db.repository(Client);
  const add = (...names: string[]) =>
    clients().save(
      names.map((name, team) => ({
        id: team + 1,
        team,
        name: `canary ${name}`,
        email: `canary.${name}@mail.test`,
        address: { city: `${name} canary` },
      })),
    );
  const ids = async (where, order: object = { id: 'ASC' }) =>
    (await clients().find({ where, order })).map(({ id }) => id);
  const erase = async (id: number) => {
    await db.kit.keys.eraseSubject(id);
    await db.kit.engine.keys.hooks.drain();
  };
  const addressOf = (id: number) => db.kit.engine.keys.header.addressOf(String(id));
  const SEVEN = ['ada', 'bob', 'cyd', 'dan', 'eve', 'fay', 'gil'];

  it('shows the database no term, and the application no token', async () => {
    const saved = await add('ada', 'bob');
    const found = await clients().findBy({
      name: Like('canary a%'),
      email: ILike('%CANARY.ada%'),
      address: { city: 'ada canary' },
    });
    expect(found).toMatchObject([{ id: 1, name: 'canary ada' }]);
    expect(JSON.stringify([saved, found])).not.toMatch(/tokens/i);
    const optional = clients()
      .createQueryBuilder('c')
      .where("(:q IS NULL OR c.name LIKE :q) AND c.name <> 'canary x'", { q: 'canary b%' });
    expect(await optional.getCount()).toBe(1);
  });

  it('sorts and compares in the collation that it is given', async () => {
    await add('ö', 'Z', 'a', 'b');
    expect([await ids({}, { name: 'ASC' }), await ids({ name: MoreThan('canary Z') })]).toEqual([
      [3, 4, 2, 1],
      [1],
    ]);
  });

  it('matches nothing once erased, and sorts as NULL', async () => {
    await add('ada', 'bob', 'cyd');
    await clients().save({ id: 4, name: null });
    await erase(2);
    for (const column of ['name', 'email']) {
      for (const operator of [Not(Like('x%')), Not('x'), Not(In(['x'])), Like('%'), MoreThan('')])
        expect(await ids({ [column]: operator }), column + operator.type).toEqual([1, 3]);
      expect(await ids({ [column]: 'gone' })).toEqual([]);
    }
    expect(await ids({}, { name: 'ASC', id: 'ASC' })).toEqual(
      dialect === 'postgres' ? [1, 3, 2, 4] : [2, 4, 1, 3],
    );
  });

  it('refuses more than maxRows candidates before it fetches a key, unless something narrows them', async () => {
    await add(...SEVEN);
    await db.restart().engine.open();
    const fetched = [];
    db.shared.around = (method, call, [ids]) => (method === 'read' && fetched.push(...ids), call());
    for (const options of [
      { where: { name: Like('%ada') } },
      { order: { name: 'ASC' }, take: 1 },
      { where: { email: Like('%ad%') } },
    ])
      expect((await failureOf(clients().find(options))).message).toMatch(
        /^GDPR-4103: Client\.\w+ .* more than 5 rows.*maxRows/,
      );
    expect(fetched).not.toContain(addressOf(1));
    expect(await ids({ name: Like('%ada'), team: In([0, 1]) })).toEqual([1]);
    expect([1, 2, 3].map((id) => fetched.includes(addressOf(id)))).toEqual([true, true, false]);
    expect(await clients().existsBy({ name: Like('%bob'), team: 1 })).toBe(true);
    expect(await ids({ email: Like('%.cyd@%'), name: Not('x') }, { name: 'ASC' })).toEqual([3]);
  });

  it('keeps its tokens up to date, and finds a value that equals the replacement', async () => {
    const [ada] = await add(...SEVEN);
    await clients().save({ ...ada, email: 'canary.saved@mail.test' });
    await clients().update({ team: 1 }, { email: 'gone' });
    await clients().upsert({ id: 3, email: 'canary.upserted@mail.test' }, ['id']);
    await clients().update({ team: In([3, 4]) }, { email: 'canary.both@mail.test' });
    expect([
      await ids({ email: Like('%saved%') }),
      await ids({ email: Like('gon%') }),
      await ids({ email: Like('%.ada@%') }),
    ]).toEqual([[1], [2], []]);
    expect([await ids({ email: Like('%upserted%') }), await ids({ email: Like('%both%') })]).toEqual([
      [3],
      [4, 5],
    ]);
    expect((await checkDataSource(db.source)).problems).toEqual([]);
  });

  it('finds rows that have no tokens yet, and counts no erased row among them', async () => {
    await add(...SEVEN, 'hal');
    await db.source.query(`UPDATE client SET ${db.source.driver.escape('emailTokens')} = NULL WHERE id = 8`);
    await db.insertRaw(Client, { id: 9, email: 'clear.hal@mail.test' });
    for (const id of [1, 2, 3, 4, 5, 6]) await erase(id);
    expect(await ids({ email: Like('%.hal@%') })).toEqual([8, 9]);
    await backfill(db.source);
    expect([await ids({ email: Like('%.hal@%') }), (await checkDataSource(db.source)).problems]).toEqual([
      [8, 9],
      [],
    ]);
  });

  it('does not delete a row that has ceased to match while the search ran', async () => {
    await add('ada', 'adam');
    const other = await db.kit.write(1, 'canary eve');
    await db.restart().engine.open();
    db.shared.around = async (method, call, [ids]) => {
      if (method !== 'read' || !ids.includes(addressOf(1))) return call();
      db.shared.around = (_later, next) => next();
      await db.source.query(`UPDATE client SET name = '${other}' WHERE id = 1`);
      return call();
    };
    expect((await clients().delete({ name: Like('canary ada%') })).affected).toBe(1);
    expect(await clients().find()).toMatchObject([{ name: 'canary eve' }]);
  });

  if (dialect === 'postgres')
    it('in a transaction, deletes by what rows say once they are locked', async () => {
      await add('ada', 'adam');
      const [other, alike] = [await db.kit.write(1, 'canary eve'), await db.kit.write(2, 'canary adamant')];
      await db.restart().engine.open();
      db.shared.around = async (method, call, [ids]) => {
        if (method !== 'read' || !ids.includes(addressOf(1))) return call();
        db.shared.around = (_later, next) => next();
        await db.source.query('UPDATE client SET name = CASE id WHEN 1 THEN $1 ELSE $2 END', [other, alike]);
        return call();
      };
      await db.source.transaction((manager) => manager.delete(Client, { name: Like('canary ada%') }));
      expect(await clients().find()).toMatchObject([{ name: 'canary eve' }]);
    });

  if (dialect === 'postgres')
    it('follows citext', async () => {
      await db.source.query('CREATE EXTENSION IF NOT EXISTS citext');
      const source = new DataSource({ ...db.database.options, entities: [Handle], synchronize: true });
      const handles = (await protectDataSource(source, db.kit.encrypter).initialize()).getRepository(Handle);
      try {
        await handles.save(['b', 'Ab', 'C'].map((name, id) => ({ id, name })));
        const found = await handles.find({
          where: [{ name: 'c' }, { name: Like('%B') }],
          order: { name: 'ASC' },
        });
        expect(found.map(({ name }) => name)).toEqual(['Ab', 'b', 'C']);
        const cast = handles.createQueryBuilder('h').where("CAST(h.name AS text) = 'c'");
        expect((await failureOf(cast.getMany())).message).toMatch(/Leave the cast out/);
      } finally {
        await source.destroy();
      }
    });

  it('searches once for a page and its count', async () => {
    await add('ada', 'bob', 'cyd');
    db.statements.length = 0;
    expect((await clients().findAndCount({ where: { name: Like('%a%') }, take: 1 }))[1]).toBe(3);
    expect(db.statements.filter((statement) => / LIMIT 6 /.test(statement))).toHaveLength(1);
  });

  if (dialect === 'postgres')
    it('is searched for a stream', async () => {
      await add('ada', 'bob');
      const stream = await clients()
        .createQueryBuilder('c')
        .select('c.id')
        .where({ name: Like('%bob') })
        .stream();
      expect(await listOf(stream)).toEqual([{ c_id: 2 }]);
    });

  it('refuses what it cannot answer, and says what to do', async () => {
    const builder = () => clients().createQueryBuilder('c');
    const refusals = [
      [() => ids({ note: Like('a%') }), /Client\.note .*@Searchable/],
      [() => ids({ note: 'a' }), /Client\.note .*@Searchable/],
      [() => ids({}, { note: 'ASC' }), /Client\.note .*@Searchable/],
      [() => ids({ name: true }), /only with strings/],
      [() => builder().where('c.name = :missing').getMany(), /has no value/],
      [() => builder().where({ name: 'a' }).getSql(), /executed/],
      [
        () =>
          db.source
            .createQueryBuilder()
            .from((inner) => inner.select('c.name', 'n').from(Client, 'c'), 'x')
            .where("x.n = 'a'")
            .getRawMany(),
        /inside the subquery/,
      ],
    ] as const;
    for (const [run, message] of refusals)
      expect(await failureOf(run)).toMatchObject({
        code: 'GDPR-4103',
        message: expect.stringMatching(message),
      });
  });

  if (dialect !== 'postgres')
    it('refuses an empty ESCAPE', async () => {
      const query = clients().createQueryBuilder('c').where("c.name LIKE :q ESCAPE ''", { q: 'a\\b' });
      expect((await failureOf(query.getMany())).message).toMatch(/^GDPR-4103: .*empty ESCAPE/);
    });

  if (dialect === 'sqlite')
    it('refuses a pattern with a NUL', async () => {
      expect((await failureOf(ids({ name: Like('%\0%') }))).message).toMatch(/^GDPR-4103: .*NUL character/);
    });

  it('has the same schema on a data source that nobody protects', async () => {
    const bare = await new DataSource({ ...db.database.options, entities: [Client] }).initialize();
    try {
      for (const source of [bare, db.source])
        expect((await source.driver.createSchemaBuilder().log()).upQueries).toEqual([]);
      expect((await failureOf(bare.manager.countBy(Client, { name: Like('a%') }))).code).toBe('GDPR-4101');
    } finally {
      await bare.destroy();
    }
  });

  if (dialect === 'postgres')
    it('lets PostgreSQL find candidates by its indexes alone', async () => {
      await add('ada');
      await ids({ email: Like('%.ada@%') });
      const candidates = db.statements
        .findLast((statement) => statement.includes('@>'))
        .replace(/ \[\]$/, '');
      const plan = await db.source.transaction(async (manager) => {
        await manager.query('SET LOCAL enable_seqscan = off');
        return JSON.stringify(await manager.query(`EXPLAIN ${candidates}`));
      });
      expect(plan).toMatch(/BitmapOr.*gdpr_pending_.*gdpr_tokens_/);
      const indexes = await db.source.query(
        "SELECT indexdef FROM pg_indexes WHERE indexname LIKE 'gdpr\\_tokens%'",
      );
      expect(indexes).toEqual(Array(2).fill({ indexdef: expect.stringContaining('USING gin') }));
    });
});

describe('an entity whose default order is a searchable column', () => {
  @Entity({ orderBy: { name: 'DESC' } })
  class Ranked {
    @PrimaryColumn('integer') @DataSubjectId() id: number;
    @Column('text') @PersonalData() @Searchable() name: string;
  }
  const db = useProtectedSource('sqlite', [Ranked]);

  it('is sorted by it', async () => {
    await db.repository(Ranked).save(['b', 'c', 'a'].map((name, id) => ({ id, name })));
    expect((await db.repository(Ranked).find()).map(({ name }) => name)).toEqual(['c', 'b', 'a']);
  });
});

describe('@Searchable where it cannot work', () => {
  it.each([
    { index: 'suffix' },
    { maxRows: 0 },
    { collation: 'xx' },
    { collation: 'de_DE' },
    { name: 'n' },
    { locale: 'de' },
  ])('refuses %j', async (options: any) => {
    expect((await failureOf(() => Searchable(options)(class Wrong {}.prototype, 'name'))).code).toBe(
      'GDPR-4001',
    );
  });

  it.each([
    [/not encrypted/, { name: [Column('text'), Searchable()] }],
    [/single string/, { name: [Column('simple-array'), PersonalData(), Searchable()] }],
    [
      /column of yours/,
      {
        name: [Column('text'), PersonalData(), Searchable({ index: 'prefix' })],
        nameTokens: [Column('text')],
      },
    ],
  ])('refuses at start-up: %s', async (message, properties) => {
    class Unfit {}
    const all = {
      id: [PrimaryColumn('text'), DataSubjectId()],
      note: [Column('text'), PersonalData()],
      ...properties,
    };
    for (const [name, decorators] of Object.entries<any[]>(all))
      for (const decorate of decorators) decorate(Unfit.prototype, name);
    Entity()(Unfit);
    const source = protectDataSource(
      new DataSource({ type: 'better-sqlite3', database: ':memory:', entities: [Unfit] }),
      kitOn().encrypter,
    );
    expect(await failureOf(source.initialize())).toMatchObject({
      code: 'GDPR-4102',
      message: expect.stringMatching(message),
    });
  });
});
