// Each framework is changed as a later release, or another package, might change it.
import { InterceptorsConsumer } from '@nestjs/core/interceptors/interceptors-consumer.js';
import { PipesConsumer } from '@nestjs/core/pipes/pipes-consumer.js';
import { CqrsModule, EventBus } from '@nestjs/cqrs';
import {
  DataSource,
  InsertQueryBuilder,
  QueryBuilder,
  SelectQueryBuilder,
  UpdateQueryBuilder,
} from 'typeorm';
import { beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { GdprModule, InMemoryCryptoEngine } from '../../lib';
import { protectDataSource } from '../../lib/typeorm';
import { Account } from '../support/entities';
import { ciphertext, failureOf, kitOn } from '../support/kit';
import { useApps } from '../support/nest';

function replace({ prototype }: any, name: string, make: (original) => unknown) {
  const own = Object.getOwnPropertyDescriptor(prototype, name);
  prototype[name] = make(prototype[name]);
  onTestFinished(() => void (own ? Object.defineProperty(prototype, name, own) : delete prototype[name]));
}

const apps = useApps();
const gdpr = () => GdprModule.forRoot({ engine: new InMemoryCryptoEngine() });

describe('TypeORM', () => {
  const newSource = () =>
    new DataSource({ type: 'better-sqlite3', database: ':memory:', entities: [Account], synchronize: true });
  const insertAsReleased = InsertQueryBuilder.prototype.execute;
  // The library enters TypeORM here, so that each change below comes after it.
  beforeAll(() => void protectDataSource(newSource(), kitOn().encrypter));

  const CHANGES: [string, () => void][] = [
    [
      'an insert that passes the library by',
      () => replace(InsertQueryBuilder, 'execute', () => insertAsReleased),
    ],
    [
      'values that are kept elsewhere',
      () => replace(InsertQueryBuilder, 'getValueSets', () => () => [{ text: 'gdpr-clear-text' }]),
    ],
    [
      'find options that make their own SQL',
      () => replace(SelectQueryBuilder, 'buildWhere', () => () => `text = 'gdpr-clear-text'`),
    ],
    [
      'conditions that make their own SQL',
      () => replace(QueryBuilder, 'getWhereCondition', () => () => `text = 'gdpr-clear-text'`),
    ],
    [
      'an update that drops conditions',
      () => replace(UpdateQueryBuilder, 'createWhereExpression', () => () => ''),
    ],
    [
      'entities that are made from rows of their own',
      () =>
        replace(
          SelectQueryBuilder,
          'getRawAndEntities',
          () =>
            async function () {
              return { raw: await this.getRawMany(), entities: [] };
            },
        ),
    ],
  ];

  it.each(CHANGES)('with %s is refused by initialize()', async (_name, change) => {
    change();
    const source = protectDataSource(newSource(), kitOn().encrypter);
    expect((await failureOf(source.initialize())).code).toBe('GDPR-4104');
  });

  it('is refused by the module, and by each query, if the data source was already open', async () => {
    const source = await newSource().initialize();
    onTestFinished(() => source.destroy());
    CHANGES[0][1]();
    const providers = [{ provide: DataSource, useValue: source }];
    expect((await failureOf(apps.start({ imports: [gdpr()], providers }))).code).toBe('GDPR-4104');
    expect((await failureOf(source.manager.insert(Account, { id: 'a', email: 'x' }))).code).toBe('GDPR-4104');
    expect(await source.query('SELECT * FROM account')).toEqual([]);
  });

  it('works with methods that are wrapped, also by one that waits first', async () => {
    for (const [type, name] of [
      [InsertQueryBuilder, 'execute'],
      [SelectQueryBuilder, 'getRawAndEntities'],
    ] as const) {
      replace(
        type,
        name,
        (original) =>
          async function (...args) {
            await new Promise(setImmediate);
            return original.apply(this, args);
          },
      );
    }
    const source = await protectDataSource(newSource(), kitOn().encrypter).initialize();
    onTestFinished(() => source.destroy());
    await source.manager.insert(Account, { id: 'a', email: 'x' });
    expect(await source.query('SELECT email FROM account')).toEqual([{ email: ciphertext }]);
    expect(await source.manager.findBy(Account, { email: 'x' })).toMatchObject([{ email: 'x' }]);
  });
});

describe('Nest', () => {
  it.each([
    ['interceptors', InterceptorsConsumer, 'intercept'],
    ['pipes', PipesConsumer, 'apply'],
  ])('is refused if it runs %s from a list of its own', async (_name, consumer, method) => {
    await apps.start({ imports: [gdpr()] });
    replace(
      consumer,
      method,
      (original) =>
        function (...args) {
          return original.apply(
            this,
            args.map((arg) => (Array.isArray(arg) ? [...arg] : arg)),
          );
        },
    );
    expect((await failureOf(apps.start({ imports: [gdpr()] }))).message).toMatch(/^GDPR-4104: Nest's/);
  });
});

describe('@nestjs/cqrs', () => {
  it.each<[string, () => void]>([
    [
      'keeps its publisher elsewhere',
      () =>
        replace(
          EventBus,
          'useDefaultPublisher',
          () =>
            function () {
              this.sink = { publish: (event) => this.subject$.next(event) };
            },
        ),
    ],
    [
      'reaches its handlers without its subject',
      () =>
        replace(
          EventBus,
          'useDefaultPublisher',
          () =>
            function () {
              this._publisher = { publish: () => undefined };
            },
        ),
    ],
  ])('is refused if the bus %s', async (_name, change) => {
    change();
    expect((await failureOf(apps.start({ imports: [CqrsModule.forRoot(), gdpr()] }))).message).toMatch(
      /^GDPR-4104: This EventBus/,
    );
  });
});
