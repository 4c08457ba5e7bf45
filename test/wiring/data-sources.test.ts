import { Module, Scope } from '@nestjs/common';
import { LazyModuleLoader } from '@nestjs/core';
import { DataSource, EntitySchema, IsNull, Not } from 'typeorm';
import { describe, expect, it, onTestFinished } from 'vitest';
import {
  DataSubjectId,
  DeepPersonalData,
  FieldEncrypter,
  GdprModule,
  InMemoryCryptoEngine,
  KeyService,
  PersonalData,
} from '../../lib';
import { protectDataSource } from '../../lib/typeorm';
import { Account, Customer, Purchase } from '../support/entities';
import { ciphertext, failureOf, kitOn } from '../support/kit';
import { useApps } from '../support/nest';

async function openSource() {
  const options = { database: ':memory:', entities: [Account, Customer, Purchase], synchronize: true };
  const source = await new DataSource({ type: 'better-sqlite3', ...options }).initialize();
  onTestFinished(() => source.destroy());
  return source;
}

async function expectProtected(source: DataSource, id = 'a') {
  const accounts = source.getRepository(Account);
  await accounts.save({ id, email: `old ${id}` });
  await accounts.update({ email: `old ${id}` }, { email: id });
  expect(await accounts.findOneBy({ email: id })).toMatchObject({ id, email: id });
  expect(await source.query('SELECT email FROM account WHERE id = ?', [id])).toEqual([{ email: ciphertext }]);
}

const insertByName = (source: DataSource, table = 'ACCOUNT') =>
  source.createQueryBuilder().insert().into(table).values({ id: 'a', email: 'x' }).execute();

it("a write that spells an entity's table another way is refused", async () => {
  const source = protectDataSource(await openSource(), kitOn().encrypter);
  for (const table of ['ACCOUNT', 'main.account'])
    expect((await failureOf(insertByName(source, table))).message).toMatch(/4103.*Pass the entity's class/);
  await insertByName(source, 'account');
  expect(await source.query('SELECT email FROM account')).toEqual([{ email: ciphertext }]);
});

describe('a data source that nobody protects', () => {
  const select = (source: DataSource) => source.createQueryBuilder(Customer, 'c');

  it.each<[string, (source: DataSource) => Promise<unknown>]>([
    ['a save', ({ manager }) => manager.save(Customer, { name: 'x' })],
    ['an update', ({ manager }) => manager.update(Customer, { rank: 1 }, { name: 'x' })],
    ['a write to its table by another name', (source) => insertByName(source)],
    ['a find', ({ manager }) => manager.find(Customer)],
    [
      'a joined column',
      ({ manager }) => manager.find(Purchase, { select: { id: true }, relations: { customer: true } }),
    ],
    ['a count by a value', ({ manager }) => manager.countBy(Account, { email: 'x' })],
    [
      'a condition through a relation',
      ({ manager }) => manager.existsBy(Purchase, { customer: { name: 'x' } }),
    ],
    ['a delete by a value', ({ manager }) => manager.delete(Account, { email: 'x' })],
    ['a soft delete by a value', ({ manager }) => manager.softDelete(Customer, { name: 'x' })],
    ['a condition as text', (source) => select(source).where('c.name = :name', { name: 'x' }).getCount()],
    ['an order', (source) => select(source).select('c.id').orderBy('c.name').getRawMany()],
  ])('refuses %s, and names the fix', async (_name, call) => {
    expect((await failureOf(call(await openSource()))).message).toMatch(/^GDPR-4101: .*protectDataSource/);
  });

  it('removes an entity', async () => {
    const source = await openSource();
    await source.query(`INSERT INTO customer (id, name) VALUES ('a', 'x')`);
    await source.manager.remove(Customer, { id: 'a' } as Customer);
    expect(await source.manager.count(Customer)).toBe(0);
  });

  it('answers what needs no key', async () => {
    const source = await openSource();
    await source.query(`INSERT INTO customer (id, name, rank) VALUES ('a', 'x', 1)`);
    const { manager } = source;
    expect(await manager.find(Customer, { select: { id: true }, where: { name: Not(IsNull()) } })).toEqual([
      { id: 'a' },
    ]);
    expect([
      await manager.countBy(Customer, { rank: 1 }),
      (await manager.delete(Customer, 'a')).affected,
    ]).toEqual([1, 1]);
  });
});

/** As packages for row-level security do it: a data source of its own, with copies of the metadata and the driver. */
function copyOf(source: DataSource, changes = {}) {
  const clone = (original, overrides) =>
    Object.assign(Object.create(Object.getPrototypeOf(original)), original, overrides);
  const copy = clone(source, { runners: 0 });
  copy.entityMetadatas = source.entityMetadatas.map((metadata) => clone(metadata, changes));
  copy.entityMetadatasMap = new Map(copy.entityMetadatas.map((metadata) => [metadata.target, metadata]));
  copy.driver = clone(source.driver, {});
  copy.manager = copy.createEntityManager();
  copy.createQueryRunner = () => (copy.runners++, source.createQueryRunner());
  return copy;
}

describe.each<[string, (source: DataSource) => DataSource]>([
  ['a proxy', (source) => new Proxy(source, {})],
  ['an heir', (source) => Object.create(source)],
  ['a copy', copyOf],
])('%s of a data source', (_name, wrap) => {
  it('is protected with it, whichever came first and whichever was named', async () => {
    for (const named of ['source', 'wrapper']) {
      const source = await openSource();
      const earlier = wrap(source);
      protectDataSource(named === 'source' ? source : earlier, kitOn().encrypter);
      for (const [id, each] of Object.entries({ source, earlier, later: wrap(source) }))
        await expectProtected(each, id);
    }
  });

  it('is refused while that is not protected', async () => {
    expect((await failureOf(wrap(await openSource()).manager.find(Account))).code).toBe('GDPR-4101');
  });
});

describe('a copy of a protected data source', () => {
  const protectedSource = async () => protectDataSource(await openSource(), kitOn().encrypter);

  it("writes on its own connections, which may carry a tenant's settings", async () => {
    const copy = copyOf(await protectedSource());
    await copy.createQueryBuilder().insert().into(Account).values({ id: 'a', email: 'x' }).execute();
    expect(copy.runners).toBe(1);
  });

  it('cannot have another encrypter, or tables that the original lacks', async () => {
    const source = await protectedSource();
    expect(() => protectDataSource(copyOf(source), kitOn().encrypter)).toThrow(
      /wraps one that has another encrypter/,
    );
    const { manager } = copyOf(source, { tablePath: 'elsewhere' });
    expect((await failureOf(manager.insert(Account, { id: 'a', email: 'x' }))).message).toMatch(
      /Make a DataSource of its own/,
    );
  });
});

describe('an EntitySchema', () => {
  const open = (target: any, more: object) => {
    const columns = { id: { type: 'text', primary: true }, text: { type: 'text' } } as const;
    const entities = [new EntitySchema<any>({ name: 'sample', target, columns, ...more })];
    const source = new DataSource({
      type: 'better-sqlite3',
      database: ':memory:',
      entities,
      synchronize: true,
    });
    return protectDataSource(source, kitOn().encrypter).initialize();
  };

  it('is protected by decorators that run after its first query', async () => {
    class Sample {}
    const { manager } = await open(Sample, {});
    await manager.find(Sample);
    DataSubjectId()(Sample.prototype, 'id');
    PersonalData()(Sample.prototype, 'text');
    await manager.insert(Sample, { id: 'a', text: 'x' });
    expect(await manager.query('SELECT text FROM sample')).toEqual([{ text: ciphertext }]);
    expect(await manager.find(Sample)).toEqual([{ id: 'a', text: 'x' }]);
  });

  it('is refused if it embeds personal data through a schema with no class', async () => {
    class Sample {}
    DeepPersonalData()(Sample.prototype, 'address');
    const schema = new EntitySchema<any>({ name: 'address', columns: { city: { type: 'text' } } });
    expect((await failureOf(open(Sample, { embeddeds: { address: { schema } } }))).message).toMatch(
      /4102.*Set that schema's target/,
    );
  });
});

describe('in an application', () => {
  const apps = useApps();
  const start = (...providers) =>
    apps.start({ imports: [GdprModule.forRoot({ engine: new InMemoryCryptoEngine() })], providers });

  it("a tenant's data source is refused until its factory protects it, and then takes part in erasures", async () => {
    const tenant = (provide, useFactory) => ({
      provide,
      scope: Scope.REQUEST,
      inject: [FieldEncrypter],
      useFactory,
    });
    const app = await start(
      tenant('forgotten', openSource),
      tenant('tenant', async (encrypter) => protectDataSource(await openSource(), encrypter)),
    );
    expect((await failureOf((await app.resolve('forgotten')).manager.find(Account))).code).toBe('GDPR-4101');
    const source = await app.resolve<DataSource>('tenant');
    await expectProtected(source);
    await app.get(KeyService).eraseSubject('a');
    expect(await source.query('SELECT emailIndex FROM account')).toEqual([{ emailIndex: null }]);
  });

  it("a lazy module's data source is protected by its own application, and not by another", async () => {
    @Module({ providers: [{ provide: 'late', useFactory: openSource }] })
    class Late {}
    const [other, own] = [await start(), await start()];
    const source = (await own.get(LazyModuleLoader).load(() => Late)).get<DataSource>('late');
    await expectProtected(source);
    const states = [other, own].map(async (app) => (await app.get(KeyService).previewErasure('a'))[0].state);
    expect(await Promise.all(states)).toEqual(['none', 'live']);
  });

  it('a data source that another running application uses is refused', async () => {
    const provider = { provide: 'source', useValue: await openSource() };
    const first = await start(provider);
    expect((await failureOf(start(provider))).message).toMatch(/already used by a running application/);
    expect(() => protectDataSource(provider.useValue, kitOn().encrypter)).toThrow(/already used/);
    await first.close();
    await start(provider);
    await expectProtected(provider.useValue);
  });
});
