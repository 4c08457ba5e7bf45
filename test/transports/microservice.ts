import { Controller, UseInterceptors } from '@nestjs/common';
import { ClientProxyFactory, Ctx, EventPattern, MessagePattern, Payload } from '@nestjs/microservices';
import { randomUUID } from 'node:crypto';
import { lastValueFrom } from 'rxjs';
import { expect, it, vi } from 'vitest';
import { DecryptPipe, EncryptInterceptor, protectClientProxy } from '../../lib';
import { failureOf } from '../support/kit';
import { Guest, guest, PATIENTLY } from './guest';
import type { Stage } from './stage';

export function patterns() {
  const topic = `gdpr-test-${randomUUID()}`;
  return { topic, note: `${topic}.note`, noteId: `${topic}.id`, ask: `${topic}.ask` };
}

interface Link {
  readonly names: ReturnType<typeof patterns>;
  readonly server: object;
  readonly client: object;
  wire(): string;
  /** Puts a message into the transport's own record. */
  record?(data: unknown): unknown;
  /** The same for each message, where order depends on it. */
  route?(data: unknown): unknown;
  prepare?(client): unknown;
}

/** A microservice and a protected client of it. */
export async function openMicroservice(stage: Stage, link: Link) {
  const { names, route = (data) => data } = link;
  const received: unknown[] = [];
  const contexts: any[] = [];

  @Controller()
  class Desk {
    @EventPattern(names.note) note(@Payload(DecryptPipe) value: Guest, @Ctx() context: object) {
      received.push(value);
      contexts.push(context);
    }
    @EventPattern(names.noteId) noteId(@Payload() value: object) {
      received.push(value);
    }
    @MessagePattern(names.ask)
    @UseInterceptors(EncryptInterceptor.with({ type: Guest }))
    ask(@Payload(DecryptPipe) { id, name }: Guest) {
      return (link.record && id === 'reply-record' ? link.record : (data) => data)({ id, name: `${name}!` });
    }
  }

  const app = stage.closing(
    (await stage.compile({ controllers: [Desk] })).createNestMicroservice(link.server),
  );
  await app.useGlobalPipes(app.get(DecryptPipe)).listen();
  const raw: any = ClientProxyFactory.create(link.client as any);
  const client = stage.closing(protectClientProxy(raw, stage.client.encrypter));
  link.prepare?.(client);
  await client.connect();
  const emit = (data, types?) => lastValueFrom(client.emit(names.note, data, types));
  // Some servers subscribe only after they have said that they listen.
  await vi.waitUntil(() => emit(route(guest('ping'))).then(() => received.length), {
    ...PATIENTLY,
    interval: 200,
  });
  return {
    ...link,
    raw,
    client,
    contexts,
    emit,
    sender: stage.client,
    reader: stage.server,
    send: (value: Guest) => emit(route(value)),
    replay: (stored: Guest) => lastValueFrom(raw.emit(names.note, route(stored))),
    received: () => received,
  };
}

export type Microservice = Awaited<ReturnType<typeof openMicroservice>>;

/** What holds for every `ClientProxy`. */
export function checkRequests(current: () => { channel: Microservice; stage: Stage }) {
  const ask = (data, types = {}) => {
    const { client, names } = current().channel;
    return lastValueFrom(client.send(names.ask, data, { replyType: Guest, ...types }));
  };

  it('protects a request and its reply', async () => {
    expect(await ask(guest('ask'))).toStrictEqual(guest('ask', 'canary!'));
  });

  it("finds a plain payload of a named class, also in the transport's record", async () => {
    const { record = (data) => data } = current().channel;
    expect(await ask(record({ ...guest('plain') }), { type: Guest })).toStrictEqual(
      guest('plain', 'canary!'),
    );
  });

  it("answers 503 while the handler's key store is down", async () => {
    const { server, logs } = current().stage;
    server.isDown = true;
    expect(await failureOf(ask(guest('unreadable')))).toMatchObject({ statusCode: 503, code: 'GDPR-5001' });
    expect(logs.join()).toContain('GDPR-5001');
  });

  it('refuses the methods that would go round it', () => {
    const { client, names } = current().channel;
    for (const method of ['publish', 'dispatchEvent'])
      expect(() => client[method]({ pattern: names.note, data: guest() })).toThrow(/GDPR-4130/);
  });
}
