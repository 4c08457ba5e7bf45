import {
  And,
  Between,
  Brackets,
  Equal,
  ILike,
  In,
  IsNull,
  LessThan,
  Like,
  MoreThanOrEqual,
  Not,
  Or,
} from 'typeorm';
import type { Choices, Maker } from './calls';

export const NICKS = [
  'canary Ann',
  'canary ann',
  'canary anna',
  'Canary Änne',
  'canary 5%',
  'canary b_b',
  'canary bob',
  '',
];
const PATTERNS = ['canary a%', '%ann%', '%ANN_', '%b_b', '%b\\_b', '%5\\%', '_anary%', '%änn%', '%', ''];

/** Operators within operators. It is a function, because TypeORM changes the operators that it is given. */
function operator(choose: Choices, depth = 2): () => any {
  const { random } = choose;
  const [nick, other, pattern] = [random.pick(NICKS), random.pick(NICKS), random.pick(PATTERNS)];
  if (depth > 0 && random.chance(40)) {
    const [left, right] = [operator(choose, depth - 1), operator(choose, depth - 1)];
    return random.pick([() => Not(left()), () => And(left(), right()), () => Or(left(), right())]);
  }
  return random.pick<() => any>([
    () => Like(pattern),
    () => ILike(pattern),
    () => Equal(nick),
    () => Not(nick),
    () => In([nick, other]),
    () => Not(In([nick, null])),
    () => LessThan(nick),
    () => MoreThanOrEqual(nick),
    () => Between(nick, other),
    () => IsNull(),
  ]);
}

function where(choose: Choices): () => any {
  const [nick, other, score, email] = [
    operator(choose),
    operator(choose),
    choose.score(),
    choose.someEmail(),
  ];
  return choose.random.pick<() => any>([
    () => ({ nick: nick() }),
    () => ({ nick: nick(), score }),
    () => [{ nick: nick() }, { score }],
    () => [
      { nick: nick(), email: Not(email) },
      { nick: other(), score },
    ],
  ]);
}

function sql({ random, score }: Choices, alias = 'p.'): [string, object] {
  const text = random.pick([
    '@nick LIKE :q',
    '@nick NOT LIKE :q OR @score = :s',
    'LOWER(@nick) LIKE LOWER(:q)',
    'NOT (UPPER(@nick) LIKE :q AND @score = :s)',
    'NOT (@nick > :n OR NOT @nick LIKE :q)',
    ':n <= @nick AND @nick <> :n',
    '@nick NOT BETWEEN :n AND :q',
    '(@nick LIKE :q) IS NOT TRUE',
    'CASE WHEN @nick = :n THEN 1 WHEN @nick <> :n THEN 2 ELSE 0 END = :s',
  ]);
  return [text.replaceAll('@', alias), { q: random.pick(PATTERNS), n: random.pick(NICKS), s: score() }];
}

function order({ random }: Choices) {
  const nick = random.pick(['ASC', 'DESC']);
  return random.pick<any>([{ nick }, { score: 'DESC', nick }, { nick, score: 'ASC' }, {}]);
}

/** Calls that search or sort by `nick`, whose index the shape chooses. */
export const SEARCHES: Record<string, Maker> = {
  'search and sort'(choose) {
    const { random } = choose;
    const [make, method] = [
      where(choose),
      random.pick(['find', 'findAndCount', 'findOne', 'count', 'exists']),
    ];
    const options: any = {
      order: { ...order(choose), code: 'ASC' },
      ...random.pick([{}, { take: 2 }, { take: 2, skip: 1 }]),
    };
    return [
      [method, make(), options],
      (world, manager) => manager[method](world.Person, { ...structuredClone(options), where: make() }),
    ];
  },
  'search and sort through a relation'(choose) {
    const [make, person, take] = [where(choose), order(choose), choose.random.pick([undefined, 2])];
    return [
      [make(), person, take],
      (world, manager) =>
        manager.findAndCount(world.Memo, {
          where: { person: make() },
          relations: { person: true },
          order: { person, number: 'ASC' },
          take,
        } as any),
    ];
  },
  'search by text'(choose) {
    const [first, place, take] = [
      sql(choose),
      choose.random.pick(['brackets', 'join', 'subquery']),
      choose.random.pick([undefined, 2]),
    ];
    return [
      [first, place, take],
      (world, manager) => {
        if (place === 'join')
          return manager
            .createQueryBuilder(world.Memo, 'm')
            .leftJoinAndSelect('m.person', 'p', ...first)
            .orderBy('p.nick')
            .addOrderBy('m.number')
            .take(take)
            .getManyAndCount();
        const builder = manager.createQueryBuilder(world.Person, place === 'subquery' ? 'o' : 'p');
        if (place === 'brackets') builder.where(new Brackets((inner) => inner.where(...first)));
        else
          builder.where(
            `NOT EXISTS ${builder.subQuery().select('1').from(world.Person, 'p').where(`p.id = o.id AND (${first[0]})`, first[1]).getQuery()}`,
          );
        return builder
          .orderBy(`${builder.alias}.nick`, 'DESC')
          .addOrderBy(`${builder.alias}.code`)
          .take(take)
          .getManyAndCount();
      },
    ];
  },
  'update by a search'(choose) {
    const [make, text, isText] = [where(choose), sql(choose, ''), choose.random.chance()];
    const changes = choose.random.pick([{ nick: choose.nick() }, { score: choose.score() }]);
    return [
      [isText ? text : make(), changes],
      (world, manager) =>
        manager
          .createQueryBuilder()
          .update(world.Person)
          .set({ ...changes })
          .where(...((isText ? text : [make()]) as [any]))
          .execute(),
    ];
  },
  'delete by a search'(choose) {
    const [nick, score] = [operator(choose), choose.score()];
    const method = choose.shape.hasSoftDelete ? 'softDelete' : 'delete';
    return [
      [method, nick(), score],
      (world, manager) => manager[method](world.Person, { nick: nick(), score }),
    ];
  },
};
