import {
  And,
  Any,
  Brackets,
  Column,
  DataSource,
  Entity,
  Equal,
  In,
  Not,
  Or,
  PrimaryColumn,
  Raw,
} from 'typeorm';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { DataSubjectId, PersonalData } from '../../lib/core';
import { BlindIndex, protectDataSource } from '../../lib/typeorm';
import { createDatabase, describeOnEach, type TestDatabase, textOf } from '../support/databases';
import { failureOf, kitOn, sharedStore } from '../support/kit';
import { recorder } from '../support/protected-source';

@Entity('guest')
class Guest {
  @PrimaryColumn('integer') @DataSubjectId() id: number;
  @Column('text', { nullable: true }) @PersonalData() @BlindIndex({ normalize: 'case' }) email: string;
  @Column('text', { nullable: true, name: 'phone_no' }) @PersonalData() @BlindIndex() phone: string;
  @Column('text', { nullable: true }) @PersonalData() name: string;
  @Column('integer', { default: 0 }) room: number;
}

@Entity('plain')
class Plain {
  @PrimaryColumn('integer') id: number;
  @Column('text', { nullable: true }) email: string;
  @Column('text', { nullable: true, name: 'phone_no' }) phone: string;
  @Column('text', { nullable: true }) name: string;
  @Column('integer', { default: 0 }) room: number;
}

@Entity('booking')
class Booking {
  @PrimaryColumn('integer') id: number;
  @Column('integer') guest: number;
  @Column('text', { nullable: true }) name: string;
}

const ROWS = [
  { id: 1, email: 'canary@a', phone: 'canary 1', name: 'canary', room: 1 },
  { id: 2, email: 'canary@b', phone: "canary's", name: 'canary', room: 1 },
  { id: 3, email: null, phone: 'canary 1', name: null, room: 2 },
  { id: 4, email: 'canary@d', phone: null, name: 'canary', room: 2 },
];
const VALUES = {
  a: 'canary@a',
  loud: 'CANARY@A',
  one: 'canary 1',
  none: null,
  list: ['canary@a', 'canary@b'],
  holed: ['canary@a', null],
};

describeOnEach('SQL text', (dialect) => {
  const isPostgres = dialect === 'postgres';
  const isMysql = !isPostgres && dialect !== 'sqlite';
  const { statements, logger } = recorder();
  const store = sharedStore();
  let database: TestDatabase, source: DataSource, unprotected: DataSource;
  const restart = () => protectDataSource(source, kitOn(store.engine()).encrypter);
  beforeAll(async () => {
    database = await createDatabase(dialect);
    const options = { ...database.options, entities: [Guest, Plain, Booking] };
    source = new DataSource({ ...options, synchronize: true, logger, logging: true });
    await restart().initialize();
    unprotected = await new DataSource(options).initialize();
    for (const type of [Guest, Plain]) await source.manager.insert(type, ROWS);
    await source.manager.insert(
      Booking,
      ROWS.map(({ id }) => ({ id, guest: id, name: `booking ${id}` })),
    );
  });
  afterAll(async () => {
    await Promise.all([source.destroy(), unprotected.destroy()]);
    await database.drop();
  });

  const from = (type, on = source) => on.createQueryBuilder(type, 'g').setParameters(VALUES);
  const bookings = (on = source) => on.createQueryBuilder(Booking, 'b').setParameters(VALUES);
  const ids = (builder) =>
    builder
      .orderBy(`${builder.alias}.id`)
      .getMany()
      .then((rows) => rows.map(({ id }) => id));
  const tableOf = (type) => source.getMetadata(type).tableName;
  type Query = (type: any, on?: DataSource) => Promise<unknown>;
  const where = (sql: string): [string, Query] => [sql, (type, on) => ids(from(type, on).where(sql))];

  async function expectSameAnswer(query: Query) {
    const expected = await query(Plain);
    // Each query also has to open the key store for itself.
    restart();
    statements.length = 0;
    expect(await query(Guest)).toEqual(expected);
    expect(statements.join()).not.toMatch(/canary/i);
  }

  const TRANSLATED: [string, Query][] = [
    ...[
      'g.email = :a',
      'g.email=:a OR g.room=2',
      ':a = g.email',
      'g.email != :a',
      'NOT g.email <> :a',
      'NOT (g.email = :a AND g.room = 2)',
      '(g.email = :a) IS NULL',
      'g.email = :none',
      'NOT(g.email = :none)',
      'g.email IN (:...list)',
      'g.email NOT IN (:...list)',
      'g.email IN (:...holed)',
      'g.email NOT IN (:...holed)',
      "g.email IN (:a, 'canary@d')",
      "g.phone = 'canary''s'",
      'phone_no = :one',
      'g.EMAIL = :a',
      'g.email /* > 1 */ = :a -- or not\n',
      'LOWER(g.email) = :a',
      'LOWER(g.email) = :loud',
      'lower(g.email) = lower(:loud)',
      'UPPER(g.email) <> :loud',
      'g.phone = LOWER(:one)',
      `CAST(g.email AS ${isMysql ? 'char' : 'text'}) = :a`,
      'g.room BETWEEN 1 AND 2 AND g.email = :a',
      'CASE WHEN g.email = :a THEN 1 ELSE 2 END = g.room',
      'g.email = :a OR :a IS NULL',
      ...(isMysql
        ? []
        : ['g.id = (SELECT COUNT(*) FILTER (WHERE g.email = :a AND b.id = 1) FROM booking b)']),
      'g.email = :none OR :none IS NULL',
      ...(isMysql
        ? ['g.email <=> :none', 'NOT g.email <=> :a', 'g.email = "canary@a" # note\n']
        : ['g.email IS DISTINCT FROM :a', 'g.email IS NOT DISTINCT FROM :none', '"g"."email" = :a']),
      ...(isPostgres
        ? [
            'g.email = ANY(:list)',
            'g.email <> ALL(:list)',
            'g.email::text = :a::text',
            'g.email = $q$canary@a$q$',
          ]
        : []),
    ].map(where),
    ['Raw', (type, on) => ids(from(type, on).where({ email: Raw((name) => `${name} = :a`) }))],
    [
      'operators',
      (type, on) =>
        ids(from(type, on).where({ email: Or(Equal('canary@d'), And(Not('canary@a'), In(VALUES.list))) })),
    ],
    ['Equal(null)', (type, on = source) => on.manager.countBy(type, { email: Equal(null) })],
    ['Not(null)', (type, on = source) => on.manager.countBy(type, { email: Not(null) })],
    ['exists', (type, on = source) => on.manager.existsBy(type, { email: 'canary@a' })],
    [
      'brackets',
      (type, on) => ids(from(type, on).where(new Brackets((inner) => inner.where('g.phone = :one')))),
    ],
    ['a join', (type, on) => ids(bookings(on).innerJoin(type, 'g', 'g.id = b.guest AND g.phone = :one'))],
    [
      'a page of a join',
      (type, on) =>
        ids(from(type, on).innerJoin(Booking, 'b', 'g.id = b.guest').where('g.phone = :one').skip(1).take(1)),
    ],
    [
      'a subquery as text',
      (type, on) => ids(bookings(on).where(`b.guest IN (SELECT id FROM ${tableOf(type)} WHERE email = :a)`)),
    ],
    [
      'a correlated subquery',
      (type, on) =>
        ids(from(type, on).where("EXISTS (SELECT 1 FROM booking WHERE name = 'booking 1' AND email = :a)")),
    ],
    [
      'a derived table',
      (type, on) =>
        ids(
          bookings(on).innerJoin(
            (inner) => inner.select('g.id', 'id').from(type, 'g').where('g.email = :a'),
            'd',
            'd.id = b.guest',
          ),
        ),
    ],
    [
      'a common table expression',
      (type, on) =>
        ids(
          bookings(on)
            .addCommonTableExpression(from(type, on).select('g.id', 'id').where('g.email != :a'), 'd')
            .where('b.guest IN (SELECT id FROM d)'),
        ),
    ],
    [
      'an aggregate',
      (type, on) =>
        from(type, on)
          .select('SUM(CASE WHEN g.phone = :one THEN 1 ELSE 0 END)', 'name')
          .orderBy('name')
          .getRawMany(),
    ],
    [
      'an order by a condition',
      (type, on) =>
        from(type, on)
          .select('g.id')
          .orderBy('CASE WHEN g.email = :a THEN 1 ELSE 0 END')
          .addOrderBy('g.id')
          .getRawMany(),
    ],
    [
      'a count of distinct values',
      (type, on) => from(type, on).select('COUNT(DISTINCT g.phone)', 'total').getRawMany(),
    ],
    [
      'an update',
      async (type, on) =>
        (
          await from(type, on)
            .update()
            .set({ room: () => 'room' })
            .where('phone = :one')
            .execute()
        ).affected,
    ],
    [
      'a delete',
      async (type, on) => (await from(type, on).delete().where('email = :none').execute()).affected,
    ],
    [
      'a subquery in a value',
      async (type, on) => {
        const guest = () => `(SELECT id FROM ${tableOf(type)} WHERE email = :a)`;
        await bookings(on)
          .insert()
          .values([
            { id: 8, guest: 0 },
            { id: 9, guest },
          ])
          .execute();
        return (await source.manager.delete(Booking, [{ id: 8 }, { id: 9, guest: 1 }])).affected;
      },
    ],
  ];

  it.each(TRANSLATED)('answers %s from the index', (_name, query) => expectSameAnswer(query));

  it.each<[string, Query]>([
    ...[
      'g.name IS NULL',
      "'g.name = 1' = 'g.name = 1'",
      "g.id IN (SELECT guest FROM booking WHERE name > 'booking 2')",
    ].map(where),
    [
      'counts',
      (type) => from(type).select('COUNT(g.name)', 'named').addSelect('COUNT(*)', 'name').getRawMany(),
    ],
    [
      'a group by the key',
      (type) => from(type).select('g.id').groupBy('g.id').addGroupBy('g.name').orderBy('1').getRawMany(),
    ],
    [
      'a full page of a partial select',
      (type) =>
        source.manager
          .findAndCount<any>(type, { select: { id: true, name: true }, order: { id: 'ASC' }, take: 2 })
          .then(JSON.stringify),
    ],
    [
      "another table's column of the same name",
      (type) => ids(from(type).innerJoin(Booking, 'b', "b.guest = g.id AND b.name LIKE '%2'")),
    ],
  ])('leaves %s as it is', (_name, query) => expectSameAnswer(query));

  const names = (inner) => inner.select('g.id', 'id').addSelect('g.email', 'mail').from(Guest, 'g');
  const REFUSED: [string, Query][] = [
    ...[
      'g.name = :a',
      'g.email LIKE :a',
      'g.email > :a',
      'g.email BETWEEN :a AND :a',
      'LOWER(g.phone) = :one',
      'TRIM(g.email) = :a',
      'g.email = :a + 1',
      '1 + g.email = :a',
      'g.email = g.phone',
      'g.email = :missing',
      `g.email = ANY('{a}')`,
      'g.email <> ALL(:a)',
      'g.email IN (SELECT name FROM booking)',
      ':a IN (SELECT email FROM guest)',
      '(g.email, g.room) = (:a, 1)',
      'CAST(g.email AS char(3)) = :a',
      "COALESCE(g.email, '') = :a",
      'EXISTS (SELECT 1 FROM elsewhere WHERE email = :a)',
      'EXISTS (SELECT 1 FROM guest x JOIN plain USING (email))',
      'EXISTS (SELECT 1 FROM guest x NATURAL JOIN booking)',
      'EXISTS (SELECT email FROM guest INTERSECT SELECT name FROM booking)',
      'EXISTS (SELECT 1 FROM (SELECT name FROM booking UNION ALL SELECT email FROM guest) u WHERE u.name = :a)',
      'EXISTS (SELECT 1 FROM (SELECT * FROM guest) u WHERE u.email = :a)',
      'EXISTS (WITH w (x) AS (SELECT email FROM guest) SELECT 1 FROM w WHERE x = :a)',
      'CAST(g AS text) = :a',
      'EXISTS (SELECT 1 AS email FROM booking WHERE email = :a)',
      ...(isPostgres
        ? ['EXISTS (SELECT 1 FROM plain p JOIN guest x ON ARRAY[1, 2] = ARRAY[p.id] AND x.name = :a)']
        : []),
      ...(isMysql ? ['1 = 1 /*! AND g.name = :a */', "g.email = 'canary\\'s'"] : []),
    ].map(where),
    [
      'a condition on a derived table',
      (_type, on) => bookings(on).innerJoin(names, 'd', 'd.mail = :a').getCount(),
    ],
    [
      'a condition on a common table expression',
      (_type, on = source) =>
        bookings(on)
          .addCommonTableExpression(names(on.createQueryBuilder()), 'd')
          .innerJoin('d', 'd', 'd.mail = :a')
          .getCount(),
    ],
    [
      'a write in a common table expression',
      (_type, on) => bookings(on).addCommonTableExpression('UPDATE guest SET name = :a', 'd').getCount(),
    ],
    [
      'an insert in a common table expression',
      (_type, on) =>
        bookings(on).addCommonTableExpression('INSERT INTO guest (id, name) VALUES (7, :a)', 'd').getCount(),
    ],
    ['an order by position', (type, on) => from(type, on).select('g.name').orderBy('1').getRawMany()],
    [
      'an order by an alias',
      (type, on) => from(type, on).select('g.name', 'who').orderBy('who').getRawMany(),
    ],
    ['a window', (type, on) => from(type, on).select('RANK() OVER (PARTITION BY g.email)').getRawMany()],
    ['DISTINCT', (type, on) => from(type, on).select('g.name').distinct().getRawMany()],
    ['a count of distinct names', (type, on) => from(type, on).select('COUNT(DISTINCT g.name)').getRawMany()],
    [
      'a copy in a value',
      (_type, on) =>
        bookings(on)
          .insert()
          .values({ id: 7, guest: 1, name: () => '(SELECT name FROM guest WHERE id = 1)' })
          .execute(),
    ],
    [
      'a copy in an update',
      (_type, on) =>
        bookings(on)
          .update()
          .set({ name: () => '(SELECT name FROM guest WHERE id = 1)' })
          .execute(),
    ],
    ...(isPostgres
      ? [
          [
            'an expression in RETURNING',
            (type, on) => from(type, on).delete().returning('LENGTH(name)').execute(),
          ] as [string, Query],
        ]
      : []),
    ...('valuesFromSelect' in
    new DataSource({ type: 'better-sqlite3', database: ':memory:' }).createQueryBuilder().insert()
      ? [
          [
            'an insert from a select',
            (type, on) =>
              (bookings(on).insert().into(Booking, ['id', 'guest', 'name']) as any)
                .valuesFromSelect(from(type, on).select(['g.id', 'g.room', 'g.name']))
                .execute(),
          ] as [string, Query],
        ]
      : []),
  ];

  it.each(REFUSED)('refuses %s, and sends nothing', async (_name, query) => {
    statements.length = 0;
    const error = await failureOf(() => query(Guest));
    expect(error.message).toMatch(/^GDPR-4103: Guest\.\w+ /);
    expect([statements, /canary/i.test(textOf(error))]).toEqual([[], false]);
  });

  it('refuses all of them on a data source that nobody protects', async () => {
    const codes = [];
    for (const [name, query] of [...TRANSLATED, ...REFUSED])
      codes.push([name, (await failureOf(() => query(Guest, unprotected))).code]);
    expect(codes.filter(([, code]) => code !== 'GDPR-4101')).toEqual([]);
  });

  it('takes Any on every database, and on PostgreSQL as one parameter', async () => {
    const others = Array.from({ length: isPostgres ? 66_000 : 3 }, (_, at) => `other ${at}`);
    expect(await source.manager.countBy(Guest, { phone: Any([...others, 'canary 1']) })).toBe(2);
  });
});
