import { Transport } from '@nestjs/microservices';
import { Kafka, logLevel, Partitioners } from 'kafkajs';
import { lastValueFrom } from 'rxjs';
import { expect, it } from 'vitest';
import { DataSubjectId, PersonalData } from '../../lib';
import { ciphertext, failureOf, make } from '../support/kit';
import { Guest, guest, PATIENTLY } from './guest';
import { checkRequests, openMicroservice, patterns } from './microservice';
import type { Stage } from './stage';
import { describeTransport } from './transport-checks';
import { startKafka } from './wire';

async function overKafka(stage: Stage) {
  const names = patterns();
  const { broker } = stage.closing(await startKafka());
  const client = { brokers: [broker], logLevel: logLevel.NOTHING };
  const consumer = (role: string) => ({ groupId: `${names.topic}-${role}`, maxWaitTimeInMs: 50 });
  const subscribe = { fromBeginning: true };
  const producer = { createPartitioner: Partitioners.DefaultPartitioner };

  // A client goes to the address that the broker gives for itself, past any tap. So a third party reads the topics.
  const stored: string[] = [];
  const spy = new Kafka(client).consumer(consumer('spy'));
  stage.closing({ close: () => spy.disconnect() });
  await spy.subscribe({ topics: [names.note, names.ask, `${names.ask}.reply`], ...subscribe });
  const spying = spy.run({
    eachMessage: async ({ message: { key, value, headers } }) =>
      void stored.push([key, value, ...Object.values(headers)].join()),
  });
  const optionsFor = (role: string) => ({
    transport: Transport.KAFKA,
    options: { client, consumer: consumer(role), subscribe, producer },
  });
  const [channel] = await Promise.all([
    openMicroservice(stage, {
      names,
      server: optionsFor('server'),
      client: optionsFor('client'),
      wire: () => stored.join('\n'),
      record: (value) => ({ key: 'k', value }),
      route: (value) => ({ key: 'one-partition', value }),
      prepare: (safe) => safe.subscribeToResponseOf(names.ask),
    }),
    spying,
  ]);
  return channel;
}

class Envelope {
  constructor(
    readonly key: string,
    readonly value: unknown,
  ) {}
}

class Origin {
  @DataSubjectId() subject = 'origin';
  @PersonalData() address = 'canary address';
}

describeTransport('kcat', 'Kafka', overKafka, (current) => {
  checkRequests(current);

  const receivedAs = (id: string) =>
    expect.poll(
      () =>
        current()
          .channel.received()
          .filter((value: any) => value?.id === id),
      PATIENTLY,
    );

  async function messageOf(id: string) {
    await receivedAs(id).toStrictEqual([guest(id)]);
    return current()
      .channel.contexts.map((context) => context.getMessage())
      .find(({ value }) => value?.id === id);
  }

  it('encrypts a decorated key and decorated headers, which the handler can decrypt', async () => {
    const { channel, stage } = current();
    await channel.emit({
      key: new Origin(),
      value: guest('keyed'),
      headers: { origin: new Origin(), trace: 't1' },
    });
    const { key, headers } = await messageOf('keyed');
    const sealed = { subject: 'origin', address: ciphertext };
    expect([key, headers.origin, headers.trace]).toEqual([sealed, sealed, 't1']);
    expect(await stage.server.encrypter.decrypt([key, headers.origin], { type: Origin, copy: true })).toEqual(
      [new Origin(), new Origin()],
    );
  });

  it('encrypts headers that are themselves an instance', async () => {
    await current().channel.emit({ value: guest('headed'), headers: new Origin() });
    expect((await messageOf('headed')).headers).toMatchObject({ subject: 'origin', address: ciphertext });
  });

  it('finds the value in a record of any class, and in a batch', async () => {
    const { emit, client, names } = current().channel;
    await emit(new Envelope('k', { ...guest('classy') }), { type: Guest });
    await receivedAs('classy').toStrictEqual([guest('classy')]);
    const messages = [
      new Envelope('k', { ...guest('batch') }),
      { value: { ...guest('batch') } },
      { ...guest('batch') },
    ];
    await lastValueFrom(client.emitBatch(names.note, { messages }, { type: Guest }));
    await receivedAs('batch').toStrictEqual([guest('batch'), guest('batch'), guest('batch')]);
  });

  it('protects a reply that is a record', async () => {
    const { client, names } = current().channel;
    expect(
      await lastValueFrom(client.send(names.ask, guest('reply-record'), { replyType: Guest })),
    ).toStrictEqual(guest('reply-record', 'canary!'));
  });

  class Contact {
    @DataSubjectId() id = 'a';
    @PersonalData() phone = 'canary';
    @PersonalData() email = 'canary';
  }
  const json = JSON.stringify(new Contact());
  it.each([
    ['a value that is JSON already', { value: json }, Guest],
    ['the same with no class named', { value: json }, undefined],
    ['a value that is bytes', { value: Buffer.from([0, 1]) }, Guest],
    ['a value in a format of its own', { value: 'a;canary' }, Guest],
    ['a key that is JSON already', { key: json, value: guest() }, undefined],
    ['a key with a single personal field', { key: JSON.stringify(guest()), value: guest() }, Guest],
    ['a header that is JSON already', { value: guest(), headers: { by: [Buffer.from(json)] } }, undefined],
    ['a value whose toString gives it away', { value: make(class {}, { toString: () => json }) }, undefined],
    ['a wrapper that is no record', make(class {}, { body: { ...guest() } }), Guest],
  ])('refuses %s', async (_name, message, type) => {
    expect((await failureOf(current().channel.emit(message, { type }))).code).toBe('GDPR-4007');
  });

  it('passes a tombstone', async () => {
    const { emit, wire } = current().channel;
    await emit({ key: 'tombstone', value: null }, { type: Guest });
    await expect.poll(wire, PATIENTLY).toContain('tombstone');
  });

  it('refuses the producer, which takes only text', () => {
    const { client, names } = current().channel;
    expect(() => client.producer.send({ topic: names.note, messages: [{ value: json }] })).toThrow(
      /GDPR-4130/,
    );
    expect(client.producer.isIdempotent()).toBe(false);
  });

  it("handles an event again that met an outage of the handler's key store", async () => {
    const { channel, stage } = current();
    stage.logs.length = 0;
    stage.server.isDown = true;
    await channel.send(guest('retried'));
    await expect.poll(() => stage.logs.join(), PATIENTLY).toContain('GDPR-5001');
    stage.server.isDown = false;
    await receivedAs('retried').toStrictEqual([guest('retried')]);
  });
});
