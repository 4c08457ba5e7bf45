// More rows than one page of candidates holds, on plain and on protected tables.
import { paginate } from 'nestjs-paginate/lib/paginate.js';
import { Brackets, ILike, LessThan, Like, Not } from 'typeorm';
import { expect, it } from 'vitest';
import { describeOnEach } from '../../support/databases';
import { Random } from '../differential/random';
import { useTwins } from './twins';

const random = new Random(7);
const SYLLABLES = ['an', 'Bel', 'cor', 'Da', 'el', 'fin', 'ö', 'ton'];
const NAMES = Array.from({ length: 2800 }, () =>
  random.chance(1) ? null : random.list(2, 4, () => random.pick(SYLLABLES)).join(''),
);

describeOnEach('searches and sorts of many rows', (dialect) => {
  const same = useTwins(dialect, NAMES);

  it.each([
    { order: { name: 'ASC', id: 'DESC' }, skip: 40, take: 10 },
    { order: { name: 'DESC', id: 'ASC' }, take: 60, relations: { posts: true } },
    { order: { team: 'DESC', name: 'ASC', id: 'ASC' }, skip: 690, take: 20 },
    {
      order: { name: 'ASC', id: 'ASC' },
      where: [{ indexed: ILike('%belcor%') }, { team: 1, name: Not(Like('%n%')) }],
    },
    {
      order: { posts: { title: 'DESC' }, id: 'ASC' },
      relations: { posts: true },
      where: { posts: { title: LessThan('el') } },
      take: 5,
    },
  ])('gives the page and the count of %j', async (options) => {
    const [rows] = await same(options, async ({ users }) => {
      const [found, count] = await users.findAndCount(options);
      return [found.map(({ id, name, posts }) => [id, name, posts?.map(({ title }) => title).sort()]), count];
    });
    expect(rows.length).toBeGreaterThan(0);
  });

  it('searches and sorts rows with a composite key, and by a joined column', async () => {
    const tail = { id: 'ASC', part: 'ASC' };
    await same('own', ({ posts }) =>
      posts.find({
        where: { title: Not(Like('an%')) },
        order: { title: 'ASC', ...tail },
        skip: 700,
        take: 9,
      }),
    );
    await same('joined', ({ posts }) =>
      posts.find({ relations: { user: true }, order: { user: { name: 'DESC' }, ...tail }, take: 9 }),
    );
  });

  it('keeps the rows that an outer join leaves without a partner', async () => {
    for (const condition of [
      'p.title NOT LIKE :q OR u.id < 5',
      'NOT (p.title LIKE :q AND u.id > 5)',
      '(p.title LIKE :q) IS NULL',
    ])
      await same(condition, ({ users }) =>
        users.createQueryBuilder('u').leftJoin('u.posts', 'p').where(condition, { q: '%an%' }).getCount(),
      );
  });

  it('sorts by how well a row matches, with DISTINCT, and in groups', async () => {
    const matching = (users) => users.createQueryBuilder('u').where('u.indexed LIKE :q', { q: '%finton%' });
    await same('relevance', ({ users }) =>
      matching(users)
        .orderBy('CASE WHEN u.indexed LIKE :start THEN 0 ELSE 1 END')
        .addOrderBy('u.id')
        .setParameter('start', 'fin%')
        .getMany(),
    );
    await same('distinct', async ({ users }) =>
      (
        await matching(users)
          .leftJoin('u.posts', 'p')
          .distinct()
          .orderBy('u.name')
          .addOrderBy('u.id')
          .getRawMany()
      ).map((row) => [row.u_id, Object.keys(row)]),
    );
    await same('groups', ({ users }) =>
      users
        .createQueryBuilder('u')
        .select('u.id')
        .innerJoin('u.posts', 'p')
        .groupBy('u.id')
        .having('COUNT(*) > 1')
        .orderBy('u.name')
        .addOrderBy('u.id')
        .limit(30)
        .getRawMany(),
    );
  });

  it('takes the usual optional condition, in brackets', async () => {
    const pattern = /mysql|mariadb/.test(dialect) ? "CONCAT('%', LOWER(:q), '%')" : "'%' || LOWER(:q) || '%'";
    const isAbsent = dialect === 'postgres' ? 'CAST(:q AS text) IS NULL' : ':q IS NULL';
    for (const q of ['DaDa', null]) {
      const brackets = new Brackets((inner) =>
        inner.where(isAbsent).orWhere(`LOWER(u.indexed) LIKE ${pattern}`),
      );
      await same(q, ({ users }) =>
        users.createQueryBuilder('u').where(brackets, { q }).andWhere('u.team = 2').getCount(),
      );
    }
  });

  it.each([
    {
      search: 'BELcor',
      sortBy: [
        ['name', 'DESC'],
        ['id', 'ASC'],
      ],
      page: 2,
    },
    {
      search: 'fin ton',
      sortBy: [
        ['indexed', 'ASC'],
        ['id', 'ASC'],
      ],
      filter: { prefixed: '$sw:fin' },
    },
    {
      sortBy: [
        ['name', 'ASC'],
        ['id', 'ASC'],
      ],
      filter: { name: ['$not:$ilike:an', '$btw:c,f'] },
      page: 3,
    },
  ])('lets nestjs-paginate answer %j', async (query: any) => {
    for (const more of [
      {},
      { relations: { posts: true }, nullSort: 'last', searchableColumns: ['indexed', 'posts.title'] },
    ]) {
      const config: any = {
        sortableColumns: ['id', 'name', 'indexed'],
        searchableColumns: ['name', 'indexed'],
        filterableColumns: { name: true, prefixed: true },
        multiWordSearch: true,
        ...more,
      };
      const { ids } = await same([query, more], async ({ users }) => {
        const { data, meta } = await paginate<any>({ path: '/users', limit: 7, ...query }, users, config);
        return { ids: data.map(({ id }) => id), meta };
      });
      expect(ids).toHaveLength(7);
    }
  });

  it('updates and deletes the same rows, in a transaction and outside', async () => {
    const counts = await same('writes', async ({ users, source }) => [
      (await users.update({ indexed: Like('%corcor%') }, { team: 9, name: 'changed' })).affected,
      await source.transaction(async (manager) => {
        await manager.update(
          users.target,
          { name: 'changed', id: LessThan(1000) },
          { indexed: 'not yet committed' },
        );
        return (await manager.delete(users.target, { indexed: Like('%yet%') })).affected;
      }),
      (await users.delete({ name: Not(Like('%ton%')) })).affected,
      await users.count(),
    ]);
    expect(Math.min(...counts)).toBeGreaterThan(0);
  });
});
