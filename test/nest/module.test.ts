import { Inject, Module } from '@nestjs/common';
import { HealthCheckService, TerminusModule } from '@nestjs/terminus';
import { Test } from '@nestjs/testing';
import { getDataSourceToken, TypeOrmModule } from '@nestjs/typeorm';
import { DataSource } from 'typeorm';
import { describe, expect, it } from 'vitest';
import {
  CryptoEngine,
  FieldEncrypter,
  FieldEncryptingSerializer,
  GdprHealthIndicator,
  GdprModule,
  InMemoryCryptoEngine,
  KeyService,
  PersonalData,
} from '../../lib';
import { withInMemoryKeys } from '../../lib/testing';
import { Customer, Purchase } from '../support/entities';
import { ciphertext, failureOf, Note, sharedStore } from '../support/kit';
import { useApps } from '../support/nest';

const database = (name?: string) =>
  TypeOrmModule.forRoot({
    name,
    type: 'better-sqlite3',
    database: ':memory:',
    entities: [Customer, Purchase],
    synchronize: true,
  } as any);

describe('GdprModule', () => {
  const apps = useApps();

  it('warns once when it keeps keys with the default data source', async () => {
    const app = await apps.start({ imports: [database(), GdprModule.forRoot()] });
    expect((await app.get(FieldEncryptingSerializer).serialize(new Note('a', 'x'))).data).toContain('gdpr2:');
    expect(apps.logs).toEqual([expect.stringMatching(/a backup of it holds the keys/)]);
  });

  it('fails to start with nowhere to keep keys, a wrong master key or an unknown option', async () => {
    const reasonWith = async (options) =>
      (await failureOf(apps.start({ imports: [GdprModule.forRoot(options)] }))).message;
    expect(await reasonWith({})).toMatch(/4009.*TypeOrmModule.forRoot\(\), or pass an engine/);
    const shared = sharedStore();
    await shared.engine({ masterKey: '01'.repeat(32) }).open();
    expect(await reasonWith({ engine: shared.engine({ masterKey: '02'.repeat(32) }) })).toMatch(/5003/);
    expect(await reasonWith({ engin: shared.engine() })).toMatch(/no option "engin"/);
  });

  it('fails to start in a set-up that would protect nothing, or miss keys', async () => {
    const reasonWith = async (...imports) => (await failureOf(apps.start({ imports }))).message;
    const root = (options = {}) => GdprModule.forRoot({ engine: new InMemoryCryptoEngine(), ...options });
    expect(await reasonWith(GdprModule)).toMatch(/alone protects nothing/);
    expect(await reasonWith(root(), root())).toMatch(/imported twice/);
    expect(await reasonWith(root({ groups: ['default'] }))).toMatch(/"default", which no loaded class has/);
    expect(await reasonWith(root({ groups: [] }))).toMatch(/groups is empty/);
    expect(await reasonWith(GdprModule.forRootAsync({ useFactory: () => undefined }))).toMatch(
      /returned nothing/,
    );
    expect((await apps.start({ imports: [root(), GdprModule] })).get(KeyService)).toBeInstanceOf(KeyService);
  });

  it('takes its options from a factory or a class', async () => {
    const engine = new InMemoryCryptoEngine();
    class Options {
      createGdprOptions = async () => ({ engine });
    }
    const config = {
      module: class Config {},
      providers: [{ provide: 'engine', useValue: engine }, Options],
      exports: ['engine', Options],
    };
    const ways = [
      { inject: ['engine'], useFactory: async (engine) => ({ engine }) },
      { useClass: Options },
      { useExisting: Options },
    ];
    for (const way of ways)
      expect(
        (await apps.start({ imports: [GdprModule.forRootAsync({ imports: [config], ...way })] })).get(
          CryptoEngine,
        ),
      ).toBe(engine);
  });

  it("protects every data source before any hook, and for a provider's factory", async () => {
    @Module({})
    class Early {
      constructor(@Inject(getDataSourceToken('second')) readonly source: DataSource) {}
      onModuleInit() {
        return this.source.manager.save(Customer, { name: 'x' });
      }
    }
    const seeded = {
      provide: 'seeded',
      inject: [DataSource, KeyService, 'ready'],
      useFactory: (source) => source.manager.save(Customer, { name: 'x' }),
    };
    const ready = { provide: 'ready', useFactory: () => new Promise((resolve) => setTimeout(resolve, 50)) };
    const app = await apps.start({
      imports: [{ module: Early, global: true }, database(), database('second'), GdprModule.forRoot()],
      providers: [seeded, ready],
    });
    for (const token of [DataSource, getDataSourceToken('second')]) {
      expect(await app.get<DataSource>(token).query('SELECT name FROM customer')).toEqual([
        { name: ciphertext },
      ]);
    }
  });

  it('keeps two applications in one process apart', async () => {
    const start = () => apps.start({ imports: [database(), GdprModule.forRoot()] });
    const [first, second] = [await start(), await start()];
    const { id } = await first.get(DataSource).manager.save(Customer, { name: 'x' });
    await second.get(KeyService).eraseSubject(id);
    await second.close();
    expect((await first.get(DataSource).manager.findOneBy(Customer, { id })).name).toBe('x');
  });

  it('reports to terminus', async () => {
    const shared = sharedStore();
    const app = await apps.start({
      imports: [TerminusModule, GdprModule.forRoot({ engine: shared.engine() })],
    });
    const check = () => app.get(HealthCheckService).check([() => app.get(GdprHealthIndicator).isHealthy()]);
    expect(await check()).toMatchObject({
      status: 'ok',
      info: { gdpr: { status: 'up', cipher: expect.any(String) } },
    });
    shared.isDown = true;
    expect((await failureOf(check)).getResponse()).toMatchObject({
      status: 'error',
      error: { gdpr: { status: 'down' } },
    });
  });

  it('is given in-memory keys for a test in one line', async () => {
    const shared = sharedStore();
    const app = apps.keep(
      await withInMemoryKeys(
        Test.createTestingModule({ imports: [GdprModule.forRoot({ engine: shared.engine() })] }),
      ).compile(),
    );
    await app.init();
    expect([(await app.get(FieldEncrypter).encrypt(new Note('a', 'x'))).text, shared.calls]).toEqual([
      ciphertext,
      [],
    ]);
  });

  // Last, because the faulty class stays loaded.
  it('fails to start when a loaded class is misdecorated', async () => {
    class Faulty {
      @PersonalData() born: Date;
    }
    const { message } = await failureOf(
      apps.start({ imports: [GdprModule.forRoot({ engine: new InMemoryCryptoEngine() })] }),
    );
    expect(message).toContain(`4002: ${Faulty.name}.born`);
  });
});
