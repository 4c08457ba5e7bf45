import { Column, DataSource, Entity, ManyToOne, OneToMany, PrimaryColumn } from 'typeorm';
import { afterAll, beforeAll, expect } from 'vitest';
import { DataSubjectId, PersonalData } from '../../../lib/core';
import { protectDataSource, Searchable } from '../../../lib/typeorm';
import { createDatabase, type Dialect, type TestDatabase } from '../../support/databases';
import { kitOn } from '../../support/kit';

/** `name` is scanned, and `prefixed` and `indexed` have an index each. */
export const SEARCHED = ['name', 'prefixed', 'indexed'];

function entitiesOf(table: string, isProtected: boolean, column: object) {
  class User {}
  class Post {}
  const on = (type, name: string, decorator, ...ours) => {
    for (const decorate of [decorator, ...(isProtected ? ours : [])]) decorate(type.prototype, name);
  };
  const text = () => Column({ type: 'text', nullable: true, ...column });
  on(User, 'id', PrimaryColumn('integer'), DataSubjectId());
  on(User, 'team', Column('integer'));
  on(User, 'name', text(), PersonalData(), Searchable());
  on(User, 'prefixed', text(), PersonalData(), Searchable({ index: 'prefix' }));
  on(User, 'indexed', text(), PersonalData(), Searchable({ index: 'substring' }));
  on(
    User,
    'posts',
    OneToMany(() => Post, 'user'),
  );
  on(Post, 'id', PrimaryColumn('varchar'));
  on(Post, 'part', PrimaryColumn('integer'));
  on(
    Post,
    'user',
    ManyToOne(() => User, 'posts', { onDelete: 'CASCADE' }),
    DataSubjectId(),
  );
  on(Post, 'title', text(), PersonalData(), Searchable({ index: 'substring' }));
  Entity(`${table}_user`)(User);
  Entity(`${table}_post`)(Post);
  return { User, Post };
}

/** The same users, with these names, in plain and in protected tables. Every third has posts. */
export function useTwins(dialect: Dialect, names: readonly (string | null)[], column = {}) {
  let database: TestDatabase;
  const sides: { source: DataSource; users: any; posts: any }[] = [];
  beforeAll(async () => {
    database = await createDatabase(dialect);
    for (const table of ['plain', 'sealed']) {
      const { User, Post } = entitiesOf(table, table === 'sealed', column);
      const source = new DataSource({ ...database.options, entities: [User, Post], synchronize: true });
      if (table === 'sealed') protectDataSource(source, kitOn().encrypter);
      await source.initialize();
      const [users, posts] = [source.getRepository(User), source.getRepository(Post)];
      sides.push({ source, users, posts });
      const rows = names.map((name, id) => ({ id, team: id % 4, name, prefixed: name, indexed: name }));
      for (let at = 0; at < rows.length; at += 1000) {
        const some = rows.slice(at, at + 1000);
        await users.insert(some);
        const titled = (id: number, part: number) => ({
          id: `p${id}`,
          part,
          user: { id },
          title: names[(id * 7 + part) % names.length],
        });
        await posts.insert(some.flatMap(({ id }) => (id % 3 ? [] : [titled(id, 1), titled(id, 2)])));
      }
    }
  });
  afterAll(async () => {
    for (const { source } of sides) await source.destroy();
    await database.drop();
  });
  /** Expects one answer from both sides, and gives it. */
  return async (about: unknown, ask: (side: (typeof sides)[number]) => Promise<any>) => {
    const [plain, sealed] = [await ask(sides[0]), await ask(sides[1])].map((answer) =>
      JSON.parse(JSON.stringify(answer)),
    );
    expect(sealed, JSON.stringify(about)).toEqual(plain);
    return plain;
  };
}
