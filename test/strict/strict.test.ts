import { BullModule, Processor, WorkerHost } from '@nestjs/bullmq';
import { CacheModule } from '@nestjs/cache-manager';
import { Controller, Inject, Injectable, UseInterceptors } from '@nestjs/common';
import { CqrsModule } from '@nestjs/cqrs';
import { ClientProxyFactory, ClientsModule, Transport } from '@nestjs/microservices';
import { WebSocketGateway } from '@nestjs/websockets';
import { AmqpConnectionManagerClass } from 'amqp-connection-manager';
import { PubSub } from 'graphql-subscriptions';
import { Redis } from 'ioredis';
import { Kafka } from 'kafkajs';
import { Keyv } from 'keyv';
import { spawnSync } from 'node:child_process';
import { describe, expect, it } from 'vitest';
import {
  FieldEncrypter,
  GdprModule,
  InMemoryCryptoEngine,
  protectClientProxy,
  protectPubSub,
  RedactInterceptor,
} from '../../lib';
import { GdprBullModule } from '../../lib/bullmq';
import { GdprCacheModule } from '../../lib/cache';
import { failureOf } from '../support/kit';
import { describeWith } from '../support/needs';
import { useApps } from '../support/nest';
import { redisSpace } from '../support/ways-out';

const apps = useApps();

// None of these clients is ever asked to connect.
const TCP = { transport: Transport.TCP, options: { host: '127.0.0.1', port: 1 } } as const;
const billing = () => ClientsModule.register([{ name: 'BILLING', ...TCP }]);

/** What the start fails for, as `name (kind)`. */
async function listedIn({ imports = [], ...metadata }: any, strict: any = true) {
  const gdpr = GdprModule.forRoot({ engine: new InMemoryCryptoEngine(), strict });
  const app = await apps.compile({ imports: [...imports, gdpr], ...metadata });
  const error = await app.init().then(
    () => undefined,
    (failure) => failure,
  );
  if (!error) return apps.keep(app) && [];
  expect(error.code).toBe('GDPR-4135');
  // A context that failed to start cannot be closed.
  await (app as any).callShutdownHook();
  return [...error.message.matchAll(/^- (.*\)): \w/gm)].map(([, entry]) => entry);
}

@Injectable()
class Careful {
  client;
  constructor(
    @Inject('BILLING') readonly bare,
    @Inject(FieldEncrypter) readonly encrypter,
  ) {}
  onModuleInit() {
    this.client = protectClientProxy(this.bare, this.encrypter);
  }
}

@Controller()
class Careless {
  constructor(@Inject('BILLING') readonly client) {}
}

describe('strict', () => {
  @WebSocketGateway()
  class Chat {}
  @Injectable()
  class Relay {
    byRegion = new Map([['north', ClientProxyFactory.create(TCP)]]);
    producer = new Kafka({ brokers: ['127.0.0.1:1'], logLevel: 0 }).producer();
  }
  const REDIS = Symbol('REDIS');
  const everything = () => ({
    imports: [billing(), CacheModule.register(), CqrsModule.forRoot()],
    providers: [
      Chat,
      Relay,
      PubSub,
      { provide: REDIS, useValue: new Redis({ ...TCP.options, lazyConnect: true }) },
    ],
  });

  it('fails the start with a list of every way out that is not protected', async () => {
    expect(await listedIn(everything())).toEqual([
      'BILLING (client)',
      'CACHE_MANAGER (cache)',
      'Chat (gateway)',
      'PubSub (publisher)',
      'REDIS (Redis client)',
      'Relay.byRegion (client)',
      'Relay.producer (Kafka producer)',
    ]);
  });

  it('lists the connections from which producers and channels are made', async () => {
    const providers = [
      { provide: 'KAFKA', useValue: new Kafka({ brokers: ['127.0.0.1:1'], logLevel: 0 }) },
      { provide: 'AMQP', useValue: new AmqpConnectionManagerClass('amqp://127.0.0.1:1') },
    ];
    expect(await listedIn({ providers })).toEqual(['AMQP (AMQP connection)', 'KAFKA (Kafka client)']);
  });

  it('passes over what is exempt, by token or by name', async () => {
    const exempt = ['BILLING', 'CACHE_MANAGER', Chat, 'PubSub', REDIS, 'Relay.byRegion'];
    expect(await listedIn(everything(), { exempt })).toEqual(['Relay.producer (Kafka producer)']);
  });

  it('is off by default, and checks its own form', async () => {
    await apps.start({ imports: [billing(), GdprModule.forRoot({ engine: new InMemoryCryptoEngine() })] });
    for (const strict of ['yes', { except: [] }, { exempt: 'BILLING' }])
      expect((await failureOf(listedIn({}, strict))).code).toBe('GDPR-4001');
  });

  it('starts an application in which all is protected', async () => {
    @WebSocketGateway()
    @UseInterceptors(RedactInterceptor)
    class Quiet {}
    const store = new Keyv();
    const listed = await listedIn({
      imports: [billing(), CacheModule.register({ stores: store }), GdprCacheModule],
      providers: [
        Careful,
        Quiet,
        { provide: Keyv, useValue: store },
        {
          provide: PubSub,
          inject: [FieldEncrypter],
          useFactory: (encrypter) => protectPubSub(new PubSub(), encrypter),
        },
      ],
    });
    expect(listed).toEqual([]);
  });

  it('names a provider that keeps the bare client which another has wrapped', async () => {
    const listed = await listedIn({ imports: [billing()], providers: [Careful], controllers: [Careless] });
    expect(listed).toEqual(['Careless.client (client)']);
  });

  it('accepts a provider that keeps only a part of its wrapper', async () => {
    @Injectable()
    class Brief {
      emit;
      constructor(
        @Inject('BILLING') readonly bare,
        @Inject(FieldEncrypter) encrypter,
      ) {
        this.emit = protectClientProxy(bare, encrypter).emit;
      }
    }
    expect(await listedIn({ imports: [billing()], providers: [Brief] })).toEqual([]);
  });
});

describeWith('redis', 'strict with BullMQ', () => {
  it.each([
    [[], ['BullFlowProducer_flows (flow producer)', 'BullQueue_mail (queue)', 'Mailer._worker (worker)']],
    [[GdprBullModule], []],
  ])('lists queues, flow producers and workers unless %o protects them', async (modules, expected) => {
    const { prefix, connection } = redisSpace();
    @Processor('mail')
    class Mailer extends WorkerHost {
      async process() {}
    }
    const imports = [
      BullModule.forRoot({ prefix, connection }),
      BullModule.registerQueue({ name: 'mail' }),
      BullModule.registerFlowProducer({ name: 'flows' }),
    ];
    expect(await listedIn({ imports: [...imports, ...modules], providers: [Mailer] })).toEqual(expected);
  });
});

it('inventory shows the same list, also where strict stops the application', () => {
  const run = (...args) =>
    spawnSync(
      process.execPath,
      ['dist/cli/main.js', '--config', 'test/strict/gdpr.config.cjs', 'inventory', ...args],
      {
        encoding: 'utf8',
      },
    );
  expect(JSON.parse(run('--ways-out', '--json').stdout).waysOut).toEqual([
    {
      name: 'BILLING',
      kind: 'client',
      status: 'unprotected',
      fix: expect.stringContaining('protectClientProxy'),
    },
    { name: 'CACHE_MANAGER', kind: 'cache', status: 'protected' },
    { name: 'METRICS', kind: 'client', status: 'exempt' },
  ]);
  expect(run('--ways-out').stdout).toContain('| BILLING | client | unprotected |');
});
