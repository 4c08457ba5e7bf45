import { Brackets, type EntityManager, Equal, In, IsNull, Like, Not, Or } from 'typeorm';
import type { Shape } from './entities';
import type { Random } from './random';
import { NICKS, SEARCHES } from './search-calls';
import type { World } from './world';

/** One call, with all its choices made, so that both sides get the same. `args` is for the report of a failure. */
export interface Call {
  readonly name: string;
  readonly args: unknown;
  run(world: World, manager: EntityManager): Promise<unknown>;
}

export const CODES = ['a', 'b', 'c', 'd', 'e', 'f'];
// In lower case only: MySQL's collation ignores case, and an index does so only if it is told to.
const EMAILS = [...'pqrstuvw'].map((letter) => `canary-${letter}@example.com`);
const NAMES = ['canary one', 'canary two', "canary o'three", 'canary ü🙂', ''];
const ORDER = { code: 'ASC' } as const;

/** What calls are made of. Calls that run at the same time get a code each, so that their order cannot matter. */
export class Choices {
  constructor(
    readonly random: Random,
    readonly shape: Shape,
    private readonly ownCode?: string,
  ) {}

  code = () => this.ownCode ?? this.random.pick(CODES);
  codes = () => [...new Set(this.random.list(1, 4, this.code))];
  someEmail = () => (this.ownCode ? `canary-own-${this.ownCode}@example.com` : this.random.pick(EMAILS));
  email = () => (this.random.chance(15) ? null : this.someEmail());
  name = () =>
    this.random.chance(10) && !(this.ownCode && this.shape.isNameRequired) ? null : this.random.pick(NAMES);
  nick = () => (this.random.chance(10) ? null : this.random.pick(NICKS));
  score = () => this.random.below(3);

  changes() {
    const { random, shape } = this;
    const all = {
      email: this.email(),
      name: this.name(),
      nick: this.nick(),
      score: this.score(),
      ...(shape.hasTags && { tags: random.pick([null, [], ['canary x'], ['canary x', 'canary y']]) }),
      ...(shape.hasAddress && { address: { city: random.pick([null, 'canary town']) } }),
    };
    const some = random.some(all, 45);
    return Object.keys(some).length > 0 ? some : { name: all.name };
  }

  person(code = this.code()) {
    return {
      ...(this.shape.id === 'given' && { id: code }),
      code,
      name: this.name(),
      nick: this.nick(),
      ...this.changes(),
    };
  }

  /** It is a function, because TypeORM changes the operators that it is given. */
  where(): { text: string; make: () => any } {
    const [email, other, score, code] = [this.someEmail(), this.someEmail(), this.score(), this.code()];
    const make = this.ownCode
      ? () => ({ code })
      : this.random.pick<() => any>([
          () => ({ email }),
          () => ({ email: Equal(email), score }),
          () => ({ email: In([email, other]) }),
          () => ({ email: In([]) }),
          () => ({ email: In([email, null]) }),
          () => ({ email: Not(email) }),
          () => ({ email: Not(In([email, other])) }),
          () => ({ email: Or(IsNull(), Equal(email)) }),
          () => ({ email: Not(IsNull()), score }),
          () => ({ name: IsNull() }),
          () => ({ score }),
          () => ({ code }),
          () => [{ email }, { score }],
        ]);
    return { text: JSON.stringify(make()), make };
  }

  /** A condition as SQL text, on the alias or, in an update or a delete, on bare names. */
  sql(alias = 'p.'): [string, object] {
    const parameters = {
      e: this.someEmail(),
      list: [this.someEmail(), this.someEmail()],
      s: this.score(),
      none: null,
    };
    const text = this.random.pick([
      '@email = :e',
      ':e = @email',
      '@email != :e',
      '@email <> :e AND @score = :s',
      '@email IN (:...list)',
      '@email NOT IN (:...list)',
      'NOT (@email = :e)',
      'NOT (@email = :e OR @score = :s)',
      '(@email = :e OR @email IS NULL)',
      '@email = :none',
      '@name IS NOT NULL AND @score <= :s',
      `@code <> 'email = name' /* name */`,
    ]);
    return [text.replaceAll('@', alias), parameters];
  }
}

export type Maker = (choose: Choices) => [args: unknown, run: Call['run']];

const people = ({ Person }: World, manager: EntityManager) => manager.getRepository<any>(Person);
const select = (world: World, manager: EntityManager) =>
  people(world, manager).createQueryBuilder('p').orderBy('p.code');
const load = (world: World, manager: EntityManager, code: string) =>
  people(world, manager).findOneBy({ code });
const copy = structuredClone;

/** These touch only the person whose code they are given, and can run at the same time. */
export const WRITES: Record<string, Maker> = {
  'save of a loaded entity'(choose) {
    const [code, changes] = [choose.code(), choose.changes()];
    const options = choose.random.some({ reload: false, listeners: false }, 20);
    return [
      [code, changes, options],
      async (world, manager) => {
        const person = await load(world, manager, code);
        return person && people(world, manager).save(Object.assign(person, copy(changes)), options);
      },
    ];
  },
  'update by id'(choose) {
    const [code, changes] = [choose.code(), choose.changes()];
    return [
      [code, changes],
      (world, manager) => people(world, manager).update(world.idOf(code) as any, copy(changes)),
    ];
  },
  'update by criteria'(choose) {
    const [where, changes] = [choose.where(), choose.changes()];
    return [
      [where.text, changes],
      (world, manager) =>
        manager.createQueryBuilder().update(world.Person).set(copy(changes)).where(where.make()).execute(),
    ];
  },
  upsert(choose) {
    const template = choose.person();
    const rows = choose
      .codes()
      .map((code) => ({ ...template, ...(template.id && { id: code }), code, email: choose.email() }));
    const options = {
      conflictPaths: [template.id ? 'id' : 'code'],
      ...choose.random.some({ skipUpdateIfNoValuesChanged: true }, 25),
    };
    // The ids that an upsert reports are TypeORM's guess on some databases, so only its effect is compared.
    return [
      [rows, options],
      async (world, manager) => void (await people(world, manager).upsert(copy(rows), copy(options))),
    ];
  },
};

const OTHER_WRITES: Record<string, Maker> = {
  'save of new people'(choose) {
    const rows = choose.codes().map((code) => choose.person(code));
    const options = choose.random.some({ transaction: false, reload: false, listeners: false, chunk: 2 }, 15);
    const isEntity = choose.random.chance();
    return [
      [rows, options, isEntity],
      (world, manager) => {
        const repository = people(world, manager);
        return repository.save(isEntity ? repository.create(copy(rows)) : copy(rows), options);
      },
    ];
  },
  'save with a cascade'(choose) {
    const person = { ...choose.person(), memos: [{ number: choose.random.below(8), text: choose.name() }] };
    return [person, (world, manager) => people(world, manager).save(copy(person))];
  },
  insert(choose) {
    const rows = choose
      .codes()
      .slice(0, 2)
      .map((code) => choose.person(code));
    return [rows, (world, manager) => people(world, manager).insert(copy(rows))];
  },
  'insert or ignore'(choose) {
    const person = choose.person();
    return [
      person,
      async (world, manager) =>
        void (await manager
          .createQueryBuilder()
          .insert()
          .into(world.Person)
          .values(copy(person))
          .orIgnore()
          .updateEntity(false)
          .execute()),
    ];
  },
  'update by ids'(choose) {
    const [codes, name] = [choose.codes(), choose.name()];
    return [
      [codes, name],
      (world, manager) =>
        people(world, manager).update(codes.map((code) => world.idOf(code)) as any, { name }),
    ];
  },
  'update by text, with SQL in a plain column'(choose) {
    const [sql, name] = [choose.sql(''), choose.name()];
    return [
      [sql, name],
      (world, manager) =>
        manager
          .createQueryBuilder()
          .update(world.Person)
          .set({ name, score: () => 'score + 1' })
          .where(...sql)
          .execute(),
    ];
  },
  'memo for a person'(choose) {
    const [code, memo] = [choose.code(), { number: choose.random.below(8), text: choose.name() }];
    return [
      [code, memo],
      (world, manager) => manager.save(world.Memo, { ...memo, person: { id: world.idOf(code) } }),
    ];
  },
  'memos moved to a person'(choose) {
    const [code, number] = [choose.code(), choose.random.below(8)];
    return [
      [code, number],
      (world, manager) =>
        manager.update(
          world.Memo,
          { number: In([number, number + 1]) },
          { person: { id: world.idOf(code) } },
        ),
    ];
  },
  delete(choose) {
    const [where, isSoft] = [choose.where(), choose.shape.hasSoftDelete && choose.random.chance(70)];
    const method = isSoft ? choose.random.pick(['softDelete', 'restore']) : 'delete';
    const [code] = choose.codes();
    return [
      [method, where.text, code],
      (world, manager) => {
        const builder = manager.createQueryBuilder()[method]();
        return builder
          .from(world.Person)
          .where(new Brackets((inner) => inner.where(where.make())))
          .andWhere({ code })
          .execute();
      },
    ];
  },
  remove(choose) {
    const [code, method] = [choose.code(), choose.shape.hasSoftDelete ? 'softRemove' : 'remove'];
    return [
      [code, method],
      async (world, manager) => {
        const person = await load(world, manager, code);
        return person && people(world, manager)[method](person);
      },
    ];
  },
};

const READS: Record<string, Maker> = {
  find(choose) {
    const { random } = choose;
    const [where, method] = [
      choose.where(),
      random.pick(['find', 'findAndCount', 'findOne', 'count', 'exists']),
    ];
    const select = { id: true, code: true, ...random.some({ email: true, name: true }) };
    const options: any = random.some({ select, take: 1 + random.below(3), skip: 1, withDeleted: true }, 35);
    if (options.skip) options.take ??= 2;
    return [
      [method, where.text, options],
      (world, manager) =>
        people(world, manager)[method]({
          ...copy(options),
          where: where.make(),
          ...(method !== 'exists' && { order: ORDER }),
        }),
    ];
  },
  'find through a relation'(choose) {
    const [where, take] = [choose.where(), choose.random.pick([undefined, 2])];
    return [
      [where.text, take],
      (world, manager) =>
        manager.findAndCount(world.Memo, {
          where: { person: where.make() },
          relations: { person: true },
          order: { number: 'ASC' },
          take,
        } as any),
    ];
  },
  'select by text'(choose) {
    const [sql, method] = [
      choose.sql(),
      choose.random.pick(['getMany', 'getManyAndCount', 'getCount', 'getOne']),
    ];
    const take = choose.random.pick([undefined, 2]);
    return [
      [sql, method, take],
      (world, manager) => {
        const builder = select(world, manager)
          .where(...sql)
          .take(take);
        return builder[method]();
      },
    ];
  },
  'join with a condition as text'(choose) {
    const sql = choose.sql();
    return [
      sql,
      (world, manager) =>
        manager
          .createQueryBuilder(world.Memo, 'm')
          .leftJoinAndSelect('m.person', 'p', ...sql)
          .orderBy('m.number')
          .getMany(),
    ];
  },
  subquery(choose) {
    const sql = choose.sql('q.');
    return [
      sql,
      (world, manager) =>
        select(world, manager)
          .where(
            (outer) =>
              `p.id IN ${outer
                .subQuery()
                .select('q.id')
                .from(world.Person, 'q')
                .where(...sql)
                .getQuery()}`,
          )
          .getMany(),
    ];
  },
};

/** No database can answer these on ciphertext. They are there to see that a refusal changes nothing. */
const BEYOND_CIPHERTEXT: Record<string, Maker> = {
  'what needs clear values'(choose) {
    const run = choose.random.pick<Call['run']>([
      (world, manager) => people(world, manager).update({ name: Like('canary t%') }, { score: 2 }),
      (world, manager) => people(world, manager).update({ score: 1 }, { name: () => 'code' }),
      (world, manager) => people(world, manager).update({ score: 1 }, { score: () => 'LENGTH(email)' }),
      (world, manager) => select(world, manager).where('LENGTH(p.name) < 11').getMany(),
      (world, manager) => select(world, manager).orderBy('p.email').addOrderBy('p.code').getMany(),
    ]);
    return [String(run), run];
  },
};

export const CALLS = { ...WRITES, ...OTHER_WRITES, ...READS, ...SEARCHES, ...BEYOND_CIPHERTEXT };

export function callOf(name: string, choose: Choices): Call {
  const [args, run] = CALLS[name](choose);
  return { name, args, run };
}
