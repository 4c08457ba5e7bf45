import { Column, DataSource, Entity, getMetadataArgsStorage, PrimaryColumn } from 'typeorm';
import { describe, expect, it } from 'vitest';
import { DataSubjectId, DeepPersonalData, PersonalData, SerializedPersonalData } from '../../lib/core';
import { BlindIndex, protectDataSource, TypeOrmCryptoEngine } from '../../lib/typeorm';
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
