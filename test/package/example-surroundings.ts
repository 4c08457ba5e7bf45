const NEST = `
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';`;

const ORM = `
import { Column, DataSource, Entity, PrimaryColumn, PrimaryGeneratedColumn } from 'typeorm';
const database = { type: 'better-sqlite3', database: ':memory:', synchronize: true } as const;`;

const EVENT = `
import { DataSubjectId, GdprModule, PersonalData } from 'nestjs-gdpr';
class CustomerRegistered {
  constructor(@DataSubjectId() readonly id: string, @PersonalData() readonly email: string) {}
}`;

/** What each page takes for granted: the code before its first example, its second, and so on, and after its last. */
export const SURROUNDINGS: Record<string, string[]> = {
  'README.md': [
    `${NEST}${ORM}
    import { TypeOrmModule } from '@nestjs/typeorm';`,
    `const app = await NestFactory.createApplicationContext(AppModule);
    const customers = app.get(DataSource).getRepository(Customer);`,
    'await app.close();',
  ],

  'docs/index-secret.md': [
    `${ORM}
    import { DataSubjectId, FieldEncrypter, InMemoryCryptoEngine, PersonalData } from 'nestjs-gdpr';
    import { BlindIndex, protectDataSource } from 'nestjs-gdpr/typeorm';
    @Entity()
    class Customer {
      @PrimaryColumn() @DataSubjectId() id!: string;
      @Column('text') @PersonalData() @BlindIndex() email!: string;
    }
    const dataSource = new DataSource({ ...database, entities: [Customer] });
    await protectDataSource(dataSource, new FieldEncrypter(new InMemoryCryptoEngine())).initialize();
    await dataSource.manager.insert(Customer, { id: 'c1', email: 'ada@example.com' });
    const settleMs = 0;`,
    `same(await dataSource.manager.countBy(Customer, { email: 'ada@example.com' }), 1);
    await dataSource.destroy();`,
  ],

  'docs/cqrs.md': [
    `${NEST}
    import { CqrsModule } from '@nestjs/cqrs';
    import { GdprModule, InMemoryCryptoEngine } from 'nestjs-gdpr';`,
    `@Module({ imports: [CqrsModule.forRoot(), GdprModule.forRoot({ engine: new InMemoryCryptoEngine() })], providers: [EventLog] })
    class AppModule {}
    const app = await NestFactory.createApplicationContext(AppModule);
    const [bus, log] = [app.get(EventBus), app.get(EventLog)];`,
    'await app.close();',
  ],

  'docs/http-and-messages.md': [
    `${NEST}
    import { GdprModule, InMemoryCryptoEngine } from 'nestjs-gdpr';`,
    `@Module({ imports: [GdprModule.forRoot({ engine: new InMemoryCryptoEngine() })], controllers: [PatientsController] })
    class AppModule {}
    const app = await NestFactory.create(AppModule);
    await app.listen(0, '127.0.0.1');
    const url = await app.getUrl();
    const call = async (path: string, init?: RequestInit): Promise<any> => (await fetch(url + '/patients/' + path, init)).json();
    same((await call('for-billing')).items, [{ id: 'p1', name: 'Ada Example', diagnosis: '[hidden]' }]);
    const body = JSON.stringify(await call('transfer'));
    same(body.includes('Ada Example'), false);
    same(await call('transfer', { method: 'POST', body, headers: { 'content-type': 'application/json' } }), { isNamed: true });
    await app.close();`,
  ],

  'docs/transports.md': [
    `${NEST}
    import { ClientProxyFactory, Transport } from '@nestjs/microservices';
    import { GdprModule, InMemoryCryptoEngine } from 'nestjs-gdpr';`,
    '',
    '',
    `@Module({ imports: [GdprModule.forRoot({ engine: new InMemoryCryptoEngine() })], controllers: [Admissions, Referrals, Ward] })
    class AppModule {}
    const service = await NestFactory.createMicroservice(AppModule, { transport: Transport.TCP, options: { host: '127.0.0.1', port: 0 } });
    await service.listen();
    const { port } = service.unwrap<import('node:net').Server>().address() as import('node:net').AddressInfo;
    const client = ClientProxyFactory.create({ transport: Transport.TCP, options: { host: '127.0.0.1', port } });
    same(await admit(client, service.get(FieldEncrypter), new Patient()), new Patient());
    await client.close();
    await service.close();`,
  ],

  'docs/graphql-and-sockets.md': [
    `${NEST}
    import { ApolloServerPluginUsageReportingDisabled } from '@apollo/server/plugin/disabled';
    import { ApolloDriver, type ApolloDriverConfig } from '@nestjs/apollo';
    import { GraphQLModule } from '@nestjs/graphql';
    import { GdprModule, InMemoryCryptoEngine } from 'nestjs-gdpr';`,
    '',
    '',
    `const plugins: any[] = [ApolloServerPluginUsageReportingDisabled()];
    const graphql = GraphQLModule.forRoot<ApolloDriverConfig>({ driver: ApolloDriver, autoSchemaFile: true, plugins });
    @Module({ imports: [GdprModule.forRoot({ engine: new InMemoryCryptoEngine() }), graphql], providers: [Clubs, Noticeboard] })
    class AppModule {}
    const app = await NestFactory.create(AppModule);
    await app.listen(0, '127.0.0.1');
    const body = JSON.stringify({ query: '{ club { coach { name } } }' });
    const answer = await fetch((await app.getUrl()) + '/graphql', { method: 'POST', body, headers: { 'content-type': 'application/json' } });
    same(await answer.json(), { data: { club: { coach: { name: '[hidden]' } } } });
    await app.close();`,
  ],

  // These engines are only constructed, which connects to nothing. Their own tests use them.
  'docs/engines.md': [
    `Object.assign(process.env, {
      KEY_DATABASE_URL: 'postgres://127.0.0.1:1/keys', GDPR_MASTER_KEY: '0f'.repeat(32), VAULT_ADDR: 'http://127.0.0.1:1',
    });`,
  ],

  'docs/export.md': [
    `${EVENT}
    import { FieldEncrypter, InMemoryCryptoEngine } from 'nestjs-gdpr';
    const encrypter = new FieldEncrypter(new InMemoryCryptoEngine());
    const storedEventsOf = (id: string) => encrypter.encrypt([new CustomerRegistered(id, 'two@example.com')]);`,
  ],

  'docs/command.md': [
    `${ORM}
    import { InMemoryCryptoEngine } from 'nestjs-gdpr';
    class AppModule {}
    const [engine, dataSource] = [new InMemoryCryptoEngine(), new DataSource(database)];`,
  ],

  'docs/everyday.md': [
    `import { Module } from '@nestjs/common';
    import { TypeOrmModule } from '@nestjs/typeorm';
    import { GdprModule } from 'nestjs-gdpr';
    import { Column, Entity, PrimaryColumn } from 'typeorm';
    const database = { type: 'better-sqlite3', database: ':memory:', synchronize: true } as const;
    @Entity() class Pupil {
      @PrimaryColumn('text') @DataSubjectId() id!: string;
      @Column('text') @PersonalData() name!: string;
    }
    const migrations: Function[] = [];`,
    '',
    'migrations.push(AddFirstPupil1700000000000);',
    `@Module({ imports: [TypeOrmModule.forRoot({ ...database, entities: [Pupil] }), GdprModule.forRoot()] })
    class AppModule {}`,
    '',
    '',
    'await app.close();',
  ],

  // These clients are only constructed. Their options keep them from looking for credentials or instance metadata.
  'docs/kms.md': [
    `const database = { type: 'better-sqlite3', database: ':memory:' } as const;
    const awsOptions = {
      endpoint: 'http://127.0.0.1:1', region: 'eu-west-1', defaultsMode: 'standard',
      credentials: { accessKeyId: 'test', secretAccessKey: 'test' },
    } as const;`,
    `import { credentials } from '@grpc/grpc-js';
    import { PassThroughClient } from 'google-auth-library';
    const googleOptions: any = {
      apiEndpoint: '127.0.0.1', port: 1, projectId: 'shop', 'grpc.enable_http_proxy': 0,
      authClient: new PassThroughClient(), sslCreds: credentials.createInsecure(),
    };`,
    `const vaultUrl = 'https://127.0.0.1:1';
    const credential = { getToken: async () => ({ token: 'test', expiresOnTimestamp: Infinity }) };`,
    `const [address, token] = ['http://127.0.0.1:1', 'test'];`,
  ],

  'docs/adopting.md': [
    `import { InMemoryCryptoEngine } from 'nestjs-gdpr';
    import { DataSource } from 'typeorm';
    import { EncryptionTransformer } from 'typeorm-encrypted';`,
    '',
    `const engine = new InMemoryCryptoEngine();
    const dataSource = new DataSource({ type: 'better-sqlite3', database: ':memory:', synchronize: true, entities: [Member, Customer] });
    await dataSource.initialize();
    const oldTransformer = new EncryptionTransformer({ key: '0f'.repeat(32), algorithm: 'aes-256-gcm', ivLength: 16 });
    await dataSource.query('INSERT INTO customer VALUES (3, ?)', [oldTransformer.to('Three')]);`,
    `protectDataSource(dataSource, new FieldEncrypter(engine));
    same((await dataSource.manager.findOneByOrFail(Customer, { id: 3 })).name, 'Three');
    await dataSource.destroy();`,
  ],

  'docs/operations.md': [
    `${ORM}${EVENT}
    import { FieldEncrypter, InMemoryCryptoEngine, KeyService } from 'nestjs-gdpr';
    import { protectDataSource } from 'nestjs-gdpr/typeorm';
    @Entity() class Customer {
      @PrimaryColumn('text') @DataSubjectId() id!: string;
      @Column('text') @PersonalData() name!: string;
    }
    const engine = new InMemoryCryptoEngine();
    const [encrypter, keys] = [new FieldEncrypter(engine), new KeyService(engine)];
    const dataSource = await protectDataSource(new DataSource({ ...database, entities: [Customer] }), encrypter).initialize();
    await dataSource.manager.insert(Customer, [{ id: 'c1', name: 'One' }, { id: 'c2', name: 'Two' }]);`,
  ],

  'docs/set-ups.md': [`const options = { type: 'better-sqlite3', database: ':memory:' };`],

  'docs/testing.md': [
    `${NEST}${EVENT}
    import { type CryptoEngineOptions, InMemoryCryptoEngine } from 'nestjs-gdpr';
    import { TypeOrmCryptoEngine } from 'nestjs-gdpr/typeorm';
    @Module({ imports: [GdprModule.forRoot()] }) class AppModule {}
    class MyEngine extends TypeOrmCryptoEngine {
      constructor(options: CryptoEngineOptions) {
        super({ ...options, database: { type: 'better-sqlite3', database: import.meta.dirname + '/keys.sqlite' } });
      }
    }`,
  ],
};
