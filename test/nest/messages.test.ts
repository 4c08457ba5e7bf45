import { connect as connectNats } from '@nats-io/transport-node';
import { Controller, UseInterceptors, ValidationPipe } from '@nestjs/common';
import {
  ClientProxyFactory,
  EventPattern,
  MessagePattern,
  NatsRecordBuilder,
  Payload,
  RmqRecordBuilder,
  Transport,
} from '@nestjs/microservices';
import { connect as connectAmqp } from 'amqplib';
import { IsString } from 'class-validator';
import { randomUUID } from 'node:crypto';
import { lastValueFrom, of, toArray } from 'rxjs';
import { afterEach, beforeEach, expect, it } from 'vitest';
import {
  DataSubjectId,
  DecryptPipe,
  EncryptInterceptor,
  GdprModule,
  PersonalData,
  protectClientProxy,
} from '../../lib';
import { TypeOrmCryptoEngine } from '../../lib/typeorm';
import { createDatabase, type TestDatabase } from '../support/databases';
import { failureOf, kitOn } from '../support/kit';
import { addressOf, describeWith } from '../support/needs';
import { useApps } from '../support/nest';

class Greeting {
  @IsString() @DataSubjectId() id: string;
  @IsString() @PersonalData({ replacement: '[erased]' }) name: string;
}
const greeting = (id: string, name: string) => Object.assign(new Greeting(), { id, name });

/** Nest's options for a broker, and a third party on it that knows nothing of the library. */
const BROKERS = {
  async nats(topic: string, wire: string[]) {
    const servers = [addressOf('nats')];
    const spy = await connectNats({ servers });
    const callback = (_error, message) => void wire.push(message.string());
    for (const subject of [`${topic}.>`, `${topic}-inbox.>`]) spy.subscribe(subject, { callback });
    await spy.flush();
    const options = { transport: Transport.NATS, options: { servers, inboxPrefix: `${topic}-inbox` } };
    return { client: options, server: options, Record: NatsRecordBuilder, close: () => spy.close() };
  },
  async rabbitmq(topic: string, wire: string[]) {
    const urls = [addressOf('rabbitmq')];
    const spy = await connectAmqp(urls[0]);
    const channel = await spy.createChannel();
    // It relays between the client's queue and the server's, both ways, and so sees every message.
    const [front, back, replies] = ['front', 'back', 'replies'].map((name) => `${topic}.${name}`);
    const replyTo = new Map();
    for (const queue of [front, back, replies]) await channel.assertQueue(queue, { durable: false });
    await channel.consume(
      front,
      ({ content, properties }) => {
        wire.push(String(content));
        replyTo.set(properties.correlationId, properties.replyTo);
        channel.sendToQueue(back, content, { ...properties, replyTo: replies });
      },
      { noAck: true },
    );
    await channel.consume(
      replies,
      ({ content, properties }) => {
        wire.push(String(content));
        channel.sendToQueue(replyTo.get(properties.correlationId), content, properties);
      },
      { noAck: true },
    );
    const optionsFor = (queue: string) => ({
      transport: Transport.RMQ,
      options: { urls, queue, queueOptions: { durable: false } },
    });
    async function close() {
      const cleaner = await spy.createChannel();
      await channel.close();
      for (const queue of [front, back, replies]) await cleaner.deleteQueue(queue);
      await spy.close();
    }
    return { client: optionsFor(front), server: optionsFor(back), Record: RmqRecordBuilder, close };
  },
};

for (const name of ['nats', 'rabbitmq'] as const) {
  describeWith(name, `two applications over ${name}`, () => {
    const topic = `gdpr-test-${randomUUID()}`;
    const [EVENT, ASK] = [`${topic}.event`, `${topic}.ask`];
    let received: Greeting[],
      wire: string[],
      database: TestDatabase,
      broker,
      sender: ReturnType<typeof kitOn>,
      client,
      raw;
    const engine = () => new TypeOrmCryptoEngine({ database: database.options, maxStalenessMs: 0 });

    @Controller()
    class Handlers {
      @EventPattern(EVENT) event(@Payload() payload: Greeting) {
        received.push(payload);
      }
      @MessagePattern(ASK) @UseInterceptors(EncryptInterceptor) ask(@Payload() { id, name }: Greeting) {
        return of(greeting(id, `${name} 1`), greeting(id, `${name} 2`));
      }
    }

    beforeEach(async () => {
      [received, wire, database] = [[], [], await createDatabase('sqlite')];
      broker = await BROKERS[name](topic, wire);
      sender = kitOn(engine());
      raw = ClientProxyFactory.create(broker.client);
      client = protectClientProxy(raw, sender.encrypter);
    });
    afterEach(async () => {
      await client.close();
      await broker.close();
      await sender.engine.close();
      await database.drop();
      expect(wire.join()).toContain('gdpr2:');
      expect(wire.join()).not.toContain('canary');
    });
    const apps = useApps();

    async function startReceiver() {
      const module = await apps.compile({
        imports: [GdprModule.forRoot({ engine: engine() })],
        controllers: [Handlers],
      });
      const app = apps.keep(module.createNestMicroservice(broker.server));
      await app.useGlobalPipes(new ValidationPipe(), app.get(DecryptPipe)).listen();
      const ask = () =>
        lastValueFrom(client.send(ASK, greeting('ping', 'x'), { replyType: Greeting })).then(
          Boolean,
          () => false,
        );
      await expect.poll(ask, { timeout: 20_000 }).toBe(true);
    }

    it('exchange clear DTOs with cold caches, while a third subscriber sees only ciphertext', async () => {
      await startReceiver();
      wire.length = 0;
      const sent = [greeting('cold', 'canary 1'), greeting('ping', 'canary 2')];
      for (const message of sent) client.emit(EVENT, message);
      await lastValueFrom(
        client.emit(EVENT, new broker.Record({ id: 'plain', name: 'canary 3' }).build(), { type: Greeting }),
      );
      await expect
        .poll(() => received.toSorted((a, b) => a.name.localeCompare(b.name)))
        .toStrictEqual([...sent, greeting('plain', 'canary 3')]);
      await expect
        .poll(() =>
          wire.filter((message) => message.includes(EVENT)).map((message) => JSON.parse(message).data.id),
        )
        .toEqual(['cold', 'ping', 'plain']);
      const replies = await lastValueFrom(
        client.send(ASK, greeting('b', 'canary'), { replyType: Greeting }).pipe(toArray()),
      );
      expect(replies).toStrictEqual([greeting('b', 'canary 1'), greeting('b', 'canary 2')]);
    });

    it('read a message that was queued before its subject was erased as replaced', async () => {
      const queued = await sender.encrypter.encrypt(greeting('a', 'canary'));
      // Core NATS keeps nothing, so there the message waits in an outbox.
      if (name === 'rabbitmq') await lastValueFrom(client.emit(EVENT, greeting('a', 'canary')));
      await sender.keys.eraseSubject('a');
      await startReceiver();
      if (name === 'nats') raw.emit(EVENT, queued);
      await expect.poll(() => received).toEqual([greeting('a', '[erased]')]);
    });

    it('report what cannot be sent or read', async () => {
      await startReceiver();
      await sender.keys.eraseSubject('a');
      const failure = (observable) => failureOf(lastValueFrom(observable));
      expect((await failure(client.emit(EVENT, greeting('a', 'canary')))).code).toBe('GDPR-6004');
      expect(apps.logs).toEqual([expect.stringMatching(/^An event was not sent/)]);
      expect((await failure(client.send(ASK, greeting('b', 'canary')))).message).toMatch(/4007.*replyType/);
      expect(await failure(raw.send(ASK, greeting('b', 'gdpr2:cut')))).toMatchObject({
        statusCode: 400,
        code: 'GDPR-6003',
      });
    });
  });
}
