import { Metadata } from '@grpc/grpc-js';
import { Controller, UseInterceptors } from '@nestjs/common';
import {
  ClientProxyFactory,
  GrpcMethod,
  GrpcStreamCall,
  GrpcStreamMethod,
  Payload,
  Transport,
} from '@nestjs/microservices';
import { concat, lastValueFrom, map, Observable, of, Subject, throwError, toArray } from 'rxjs';
import { expect, it } from 'vitest';
import { DecryptPipe, EncryptInterceptor, protectClientProxy } from '../../lib';
import { failureOf } from '../support/kit';
import { freePorts } from '../support/programs';
import { Guest, guest } from './guest';
import type { Stage } from './stage';
import { describeTransport } from './transport-checks';
import { startTap } from './wire';

const Guests = DecryptPipe.with({ type: Guest });
const shout = ({ id, name }: Guest) => guest(id, `${name.toLowerCase()}!`);
const joined = (all: Guest[]) => guest(all[0].id, all.map(({ name }) => name).join());

async function overGrpc(stage: Stage) {
  const received: Guest[] = [];

  @Controller()
  @UseInterceptors(EncryptInterceptor)
  class Desk {
    @GrpcMethod('Desk') note(value: Guest) {
      received.push(value);
      return {};
    }
    @GrpcMethod('Desk') ask(value: Guest, metadata: Metadata) {
      return guest(`${metadata.get('id')[0] ?? value.id}`, shout(value).name);
    }
    @GrpcMethod('Desk') askTwice(value: Guest) {
      const ending = value.id === 'fails' ? throwError(() => new Error('The handler failed.')) : of();
      return concat(of(shout(value), Promise.resolve(shout(value))), ending);
    }
    @GrpcStreamMethod('Desk') collect(@Payload(Guests) values: Observable<Guest>) {
      return values.pipe(toArray(), map(joined));
    }
    @GrpcStreamMethod('Desk') echo(@Payload(Guests) values: Observable<Guest>) {
      return values.pipe(map((value) => (received.push(value), shout(value))));
    }
    @GrpcStreamCall('Desk') rawEcho(@Payload(Guests) call: any) {
      call.on('data', (value: Guest) => call.write(shout(value))).on('end', () => call.end());
    }
    @GrpcStreamCall('Desk') rawCollect(call: any, callback: any) {
      call.resume().on('end', () => callback(null, guest('raw')));
    }
  }

  const [port] = await freePorts(1);
  const tap = stage.closing(await startTap(port));
  const optionsFor = (port: number): any => ({
    transport: Transport.GRPC,
    options: {
      url: `127.0.0.1:${port}`,
      package: 'inn',
      protoPath: 'test/transports/desk.proto',
      channelOptions: { 'grpc.enable_http_proxy': 0 },
    },
  });
  const app = stage.closing(
    (await stage.compile({ controllers: [Desk] })).createNestMicroservice(optionsFor(port)),
  );
  await app.useGlobalPipes(app.get(DecryptPipe)).listen();
  const raw: any = ClientProxyFactory.create(optionsFor(tap.port));
  const patterns = [];
  const typesOf = (pattern) => (patterns.push(pattern), { replyType: Guest });
  const client = stage.closing(protectClientProxy(raw, stage.client.encrypter, { typesOf }));
  const desk = client.getService('Desk');
  return {
    raw,
    client,
    desk,
    patterns,
    sender: stage.client,
    reader: stage.server,
    send: (value: Guest): unknown => lastValueFrom(desk.note(value)),
    replay: (stored: Guest) => lastValueFrom(raw.getService('Desk').note(stored)),
    received: () => received,
    wire: tap.text,
  };
}

const all = (replies) => lastValueFrom(replies.pipe(toArray()));

describeTransport([], 'gRPC', overGrpc, (current) => {
  it('protects a reply, passes metadata on, and names the method to typesOf', async () => {
    const { desk, patterns } = current().channel;
    const metadata = new Metadata();
    metadata.set('id', 'from-metadata');
    expect(await all(desk.ask(guest(), metadata))).toStrictEqual([guest('from-metadata', 'canary!')]);
    expect(patterns.at(-1)).toEqual({ service: 'Desk', rpc: 'Ask' });
  });

  it('protects a stream of replies, promises in it too', async () => {
    expect(await all(current().channel.desk.askTwice(guest()))).toStrictEqual([
      shout(guest()),
      shout(guest()),
    ]);
  });

  it('gives the replies that came before an error', async () => {
    const { channel, stage } = current();
    stage.client.isSlow = stage.server.isSlow = true;
    const replies = [];
    await failureOf(channel.desk.askTwice(guest('fails')).forEach((reply) => replies.push(reply)));
    expect(replies).toHaveLength(2);
  });

  it('protects a stream of requests', async () => {
    expect(
      await all(current().channel.desk.collect(of(guest('b', 'canary 1'), guest('c', 'canary 2')))),
    ).toStrictEqual([guest('b', 'canary 1,canary 2')]);
  });

  it.each(['echo', 'rawEcho'])('protects both ways of %s, in order', async (method) => {
    const { channel, stage } = current();
    stage.client.isSlow = stage.server.isSlow = true;
    const sent = [guest(`cold-${method}`), guest('a', 'canary 2'), guest(`colder-${method}`)];
    expect(await all(channel.desk[method](of(...sent)))).toStrictEqual(sent.map(shout));
  });

  it('protects the answer that a raw call gives to its callback', async () => {
    expect(await all(current().channel.desk.rawCollect(of({ id: 'a' })))).toStrictEqual([guest('raw')]);
  });

  it.each(['ask', 'echo', 'rawEcho'])(
    "ends %s with UNAVAILABLE while the handler's key store is down",
    async (method) => {
      const { channel, stage } = current();
      stage.server.isDown = true;
      const request = guest(`down-${method}`);
      expect(
        await failureOf(all(channel.desk[method](method === 'ask' ? request : of(request)))),
      ).toMatchObject({
        code: 14,
        details: expect.stringMatching(/^GDPR-5001/),
      });
    },
  );

  it('ends a raw call that writes about an erased person', async () => {
    const { channel, stage } = current();
    await stage.server.keys.eraseSubject('gone');
    const replies = channel.raw.getService('Desk').rawEcho(of(guest('gone', 'x'), guest('gone', 'y')));
    expect(await failureOf(all(replies))).toMatchObject({
      code: 9,
      details: expect.stringMatching(/^GDPR-6004/),
    });
  });

  it('refuses the client beneath, and a reply of unknown class', async () => {
    const { channel, stage } = current();
    expect(() => channel.client.getClientByServiceName('Desk')).toThrow(/GDPR-4130/);
    const untyped: any = protectClientProxy(channel.raw, stage.client.encrypter);
    expect((await failureOf(all(untyped.getService('Desk').ask(guest())))).message).toMatch(/4007.*typesOf/);
  });
});

describeTransport([], 'a gRPC stream', async (stage) => {
  const channel = await overGrpc(stage);
  let requests: Subject<Guest>;
  const reconnect = async () => {
    requests = new Subject();
    channel.desk.echo(requests).subscribe({ error: (error) => stage.logs.push(error.message) });
  };
  await reconnect();
  stage.closing({ close: () => requests.complete() });
  return {
    ...channel,
    reconnect,
    send: (value) => requests.next(value),
    // The handler answers about the same person, which fails for one who is erased.
    replay: (stored) => all(channel.raw.getService('Desk').echo(of(stored))).catch(() => undefined),
  };
});
