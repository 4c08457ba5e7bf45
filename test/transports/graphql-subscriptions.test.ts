import { UseInterceptors } from '@nestjs/common';
import { Args, Query, Resolver, Subscription } from '@nestjs/graphql';
import { PubSub } from 'graphql-subscriptions';
import { createClient } from 'graphql-ws';
import { EventEmitter } from 'node:events';
import { expect, it, vi } from 'vitest';
import { WebSocket } from 'ws';
import { DecryptInterceptor, EncryptInterceptor, protectPubSub, RedactInterceptor } from '../../lib';
import { failureOf } from '../support/kit';
import { serveGraphql } from './graphql';
import { Guest, guest, PATIENTLY } from './guest';
import { receiverOn } from './pushed';
import type { Stage } from './stage';
import { describeTransport } from './transport-checks';

async function overSubscriptions(stage: Stage) {
  const events = new EventEmitter();
  const pubSub = new PubSub({ eventEmitter: events });

  @Resolver()
  class Arrivals {
    @Query(() => Guest) @UseInterceptors(DecryptInterceptor) stored(
      @Args('id', { type: () => String }) id: string,
      @Args('name', { type: () => String }) name: string,
    ) {
      return guest(id, name);
    }
    @Subscription(() => Guest) @UseInterceptors(EncryptInterceptor) arrived() {
      return pubSub.asyncIterableIterator('arrived');
    }
    @Subscription(() => Guest, { filter: ({ id }) => id !== 'other', resolve: async ({ id }) => guest(id) })
    @UseInterceptors(RedactInterceptor)
    loaded() {
      return pubSub.asyncIterableIterator('loaded');
    }
  }

  const { port, ask } = await serveGraphql(stage, [Arrivals], { subscriptions: { 'graphql-ws': true } });
  const { arrived, ...receiver } = receiverOn(stage);
  const heard: unknown[] = [];
  /** Each has a socket of its own, since a failure closes that. */
  async function subscribe(field: string, onValue: (value) => unknown) {
    const client = createClient({
      url: `ws://127.0.0.1:${port}/graphql`,
      webSocketImpl: WebSocket,
      retryAttempts: 0,
    });
    stage.closing({ close: () => client.dispose() });
    await vi.waitUntil(() => events.listenerCount(field) === 0, PATIENTLY);
    const next = (result) => (heard.push(result), onValue(result.data[field]));
    const error = (failure) => stage.logs.push(failure.reason ?? JSON.stringify(failure));
    const stop = client.subscribe(
      { query: `subscription { ${field} { id name } }` },
      { next, error, complete() {} },
    );
    await vi.waitUntil(() => events.listenerCount(field) === 1, PATIENTLY);
    return stop;
  }
  const reconnect = () => subscribe('arrived', (value) => arrived.push(value));
  await reconnect();
  return {
    ...receiver,
    events,
    pubSub,
    subscribe,
    reconnect,
    send: (value) => pubSub.publish('arrived', { arrived: value }),
    replay: async ({ id, name }) =>
      arrived.push((await ask(`{ stored(id: "${id}", name: "${name}") { id name } }`)).data.stored),
    wire: () => JSON.stringify(heard),
  };
}

describeTransport([], 'a GraphQL subscription', overSubscriptions, (current) => {
  it('protects what its option resolve gives, and ends when the client leaves', async () => {
    const { subscribe, pubSub, events } = current().channel;
    const values = [];
    const stop = await subscribe('loaded', (value) => values.push(value));
    for (const id of ['other', 'a']) await pubSub.publish('loaded', { id });
    await expect.poll(() => values, PATIENTLY).toEqual([{ id: 'a', name: '[erased]' }]);
    stop();
    await expect.poll(() => events.listenerCount('loaded'), PATIENTLY).toBe(0);
  });
});

/** It stands in for one on a broker, whose events travel as JSON. */
class JsonPubSub extends PubSub {
  readonly sent: string[] = [];
  override publish(trigger: string, payload: unknown) {
    return super.publish(trigger, JSON.parse(this.sent[this.sent.push(JSON.stringify(payload)) - 1]));
  }
  getPublisher() {
    return this;
  }
}

describeTransport(
  [],
  'a protected PubSub',
  async (stage) => {
    const raw = new JsonPubSub();
    const typesOf = (trigger) => (trigger === 'untyped' ? undefined : { type: Guest, property: 'arrived' });
    const [publisher, subscriber] = [stage.client, stage.server].map(({ encrypter }) =>
      protectPubSub(raw, encrypter, { typesOf }),
    );
    const received = [];
    await subscriber.subscribe('arrived', ({ arrived }: any) => received.push(arrived));
    return {
      publisher,
      subscriber,
      sender: stage.client,
      reader: stage.server,
      send: (arrived) => publisher.publish('arrived', { arrived }),
      replay: (arrived) => raw.publish('arrived', { arrived }),
      received: () => received,
      wire: () => raw.sent.join(),
    };
  },
  (current) => {
    async function firstOf(trigger: string, payload: unknown) {
      const { publisher, subscriber } = current().channel;
      const events = subscriber.asyncIterableIterator(trigger);
      const [{ value }] = await Promise.all([events.next(), publisher.publish(trigger, payload)]);
      await events.return();
      return value;
    }

    it('gives an iterator clear instances, also of a plain object', async () => {
      expect(await firstOf('typed', { arrived: { ...guest() }, room: 7 })).toStrictEqual({
        arrived: guest(),
        room: 7,
      });
    });

    it('fails an iterator whose events have no known class', async () => {
      expect((await failureOf(firstOf('untyped', { arrived: guest() }))).message).toMatch(/4007.*typesOf/);
    });

    it('refuses a method that it does not know', () => {
      expect(() => current().channel.publisher.getPublisher()).toThrow(/GDPR-4130/);
    });
  },
);
