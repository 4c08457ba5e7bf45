import {
  Check,
  Column,
  DataSource,
  Entity,
  Exclusion,
  getMetadataArgsStorage,
  Index,
  PrimaryColumn,
  ViewColumn,
  ViewEntity,
  VirtualColumn,
} from 'typeorm';
import { describe, expect, it } from 'vitest';
import { DataSubjectId, DeepPersonalData, PersonalData, SerializedPersonalData } from '../../lib/core';
import { BlindIndex, CiphertextOnly, protectDataSource, TypeOrmCryptoEngine } from '../../lib/typeorm';
import { install, prototypesOf } from '../../lib/typeorm/seam/install';
import { createDatabase, describeOnEach } from '../support/databases';
import { Customer, Purchase } from '../support/entities';
import { failureOf, kitOn } from '../support/kit';

describe('at start-up', () => {
  it.each<[string, any[], RegExp]>([
    ['a numeric column', [Column('integer'), PersonalData()], /cannot hold ciphertext/],
    ['a short column', [Column('varchar', { length: 40 }), PersonalData()], /too short/],
    ['a column default', [Column('text', { default: 'unknown' }), PersonalData()], /column default/],
    ['a unique column', [Column('text', { unique: true }), PersonalData()], /Add @BlindIndex/],
    ['a primary column', [PrimaryColumn('varchar'), PersonalData()], /is a key/],
    ['objects in a text column', [Column('text'), DeepPersonalData()], /Use json/],
    [
      'a serialized field that is a column itself',
      [Column('text'), SerializedPersonalData()],
      /Put @Column on valueEncrypted/,
    ],
    [
      'a column that ignores case, unlike its index',
      [Column('text', { collation: 'NOCASE' }), PersonalData(), BlindIndex()],
      /Set normalize: 'case'/,
    ],
    ['a check for ciphertext on a clear column', [Column('text'), CiphertextOnly()], /Add @PersonalData/],
    [
      'a check for ciphertext on a list',
      [Column('simple-array'), PersonalData(), CiphertextOnly()],
      /single value/,
    ],
    ['an index on a clear column', [Column('text'), BlindIndex()], /Add @PersonalData/],
  ])('%s is refused', async (_name, decorators, fix) => {
    class Sample {}
    for (const decorator of [PrimaryColumn('varchar'), DataSubjectId()]) decorator(Sample.prototype, 'id');
    for (const decorator of decorators) decorator(Sample.prototype, 'value');
    Entity()(Sample);
    const source = protectDataSource(
      new DataSource({ type: 'better-sqlite3', database: ':memory:', entities: [Sample] }),
      kitOn().encrypter,
    );
    const { message } = await failureOf(source.initialize());
    expect(message).toMatch(/^GDPR-4102: Sample.value /);
    expect(message).toMatch(fix);
    expect(getMetadataArgsStorage().filterTables(Sample)).toHaveLength(1);
  });

  it('a TypeORM that is not built as expected is refused', () => {
    const prototypes = prototypesOf(new DataSource({ type: 'better-sqlite3', database: ':memory:' }));
    expect(() => install({ ...prototypes, base: {} }, {} as any)).toThrow(
      /4104: TypeORM's .* is not as expected/,
    );
  });
});

describe('SQL in the options of an entity', () => {
  /** Each case adds to a guest with an indexed e-mail address, and may give more entities. */
  type Addition = (Guest: any) => any;
  async function start(add: Addition, options = {}) {
    class Guest {}
    for (const decorator of [PrimaryColumn('varchar'), DataSubjectId()]) decorator(Guest.prototype, 'id');
    for (const decorator of [
      Column('text', { collation: 'NOCASE' }),
      PersonalData(),
      BlindIndex({ normalize: (text) => text.toLowerCase() }),
    ])
      decorator(Guest.prototype, 'email');
    Entity('guest', options)(Guest);
    const entities = [Guest, add(Guest) ?? []].flat();
    const source = new DataSource({
      type: 'better-sqlite3',
      database: ':memory:',
      entities,
      synchronize: true,
    });
    await protectDataSource(source, kitOn().encrypter).initialize();
    await source.destroy();
  }
  const column =
    (decorator): Addition =>
    (Guest) =>
      void decorator(Guest.prototype, 'other');
  const onClass =
    (decorator): Addition =>
    (Guest) =>
      void decorator(Guest);
  const generated = (asExpression: string) =>
    column(Column('text', { generatedType: 'STORED', asExpression }));
  const virtual = (sql: string) =>
    column(VirtualColumn('text', { query: (alias) => sql.replace('$', alias) }));
  const view =
    (expression, name = 'id'): Addition =>
    () => {
      class Listing {}
      ViewColumn()(Listing.prototype, name);
      ViewEntity({ expression })(Listing);
      return Listing;
    };

  it.each<[string, Addition, object?]>([
    ['a check', onClass(Check(`email <> ''`))],
    ['a partial index', onClass(Index(['email'], { unique: true, where: `email <> ''` }))],
    ['the generated column', generated('SUBSTR(email, 1, 2)')],
    ['the generated column', generated('email')],
    ['the virtual column', virtual('SELECT LENGTH($.email)')],
    ['the virtual column', virtual('SELECT email FROM guest WHERE id = $.id')],
    ['the orderBy option', () => undefined, { orderBy: { email: 'ASC' } }],
    ['the view', view("SELECT id FROM guest WHERE email = 'a'")],
    [
      'the view',
      view((source) => source.createQueryBuilder().select('g.id').from('guest', 'g').orderBy('g.email')),
    ],
    ['Repeat its decorator', view('SELECT email AS mail FROM guest', 'mail')],
  ])('is refused, with the words "%s", if it needs the clear value (%#)', async (place, add, options) => {
    const { message } = await failureOf(start(add, options));
    expect(message).toMatch(/^GDPR-4102: .*Guest.email/);
    expect(message).toContain(place);
  });

  it.each<[string, Addition]>([
    ['a check for NULL', onClass(Check(`email IS NOT NULL OR id = 'email'`))],
    ['a check for ciphertext', onClass(Check(`email LIKE 'gdpr2:%'`))],
    ['a partial index on the rows with a value', onClass(Index(['email'], { where: 'email IS NOT NULL' }))],
    ['a virtual column that uses the index', virtual('SELECT COUNT(*) FROM guest WHERE email = :email')],
    ['a view that leaves the column alone', view('SELECT * FROM guest')],
  ])('may be %s', (_name, add) => expect(start(add)).resolves.toBeUndefined());
});

describe('on PostgreSQL', () => {
  it.each<[string, any, any, RegExp]>([
    ['citext with an index that minds case', 'citext', () => undefined, /Set normalize: 'case'/],
    ['an exclusion', 'text', Exclusion('USING gist ("value" WITH =)'), /an exclusion of Sample/],
  ])('%s is refused', async (_name, type, onClass, problem) => {
    class Sample {}
    for (const decorator of [PrimaryColumn('varchar'), DataSubjectId()]) decorator(Sample.prototype, 'id');
    for (const decorator of [Column(type), PersonalData(), BlindIndex()])
      decorator(Sample.prototype, 'value');
    for (const decorator of [Entity(), onClass]) decorator(Sample);
    const source = protectDataSource(
      new DataSource({ type: 'postgres', entities: [Sample] }),
      kitOn().encrypter,
    );
    // This is the part of initialize() that needs no server.
    expect((await failureOf((source as any).buildMetadatas())).message).toMatch(problem);
  });
});

describeOnEach("with keys in the application's own database", (dialect) => {
  async function application(work: (source: DataSource, kit: ReturnType<typeof kitOn>) => Promise<void>) {
    const database = await createDatabase(dialect);
    const source = await new DataSource({
      ...database.options,
      entities: [Customer, Purchase],
      synchronize: true,
      poolSize: 1,
    }).initialize();
    const kit = kitOn(new TypeOrmCryptoEngine({ database: source, cacheSize: 1 }));
    await work(protectDataSource(source, kit.encrypter), kit);
    await kit.engine.close();
    await source.destroy();
    await database.drop();
  }

  it('50 simultaneous cold saves and loads finish on a pool of one', () =>
    application(async ({ manager }) => {
      const names = Array.from({ length: 50 }, (_, index) => `name ${index}`);
      const saved = await Promise.all(names.map((name) => manager.save(Customer, { name })));
      await Promise.all(saved.map(({ id, name }) => manager.update(Customer, id, { city: name })));
      const loaded = await Promise.all(saved.map(({ id }) => manager.findOneBy(Customer, { id })));
      expect(loaded.map(({ name, city }) => [name, city])).toEqual(names.map((name) => [name, name]));
    }));

  it("the application's rollback undoes neither a key nor an erasure", () =>
    application(async (source, { write, read, keys }) => {
      const doomed = await write('doomed', 'x');
      let made: string;
      await failureOf(
        source.transaction(async (manager) => {
          await manager.save(Customer, { name: 'rolled back' });
          made = await write('new', 'x');
          await keys.eraseSubject('doomed');
          throw new Error('roll back');
        }),
      );
      expect([
        await source.manager.count(Customer),
        await read('doomed', doomed),
        await read('new', made),
      ]).toEqual([0, '[erased]', 'x']);
    }));
});
