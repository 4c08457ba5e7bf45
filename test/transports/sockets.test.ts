import { UseInterceptors } from '@nestjs/common';
import { APP_INTERCEPTOR } from '@nestjs/core';
import { WsAdapter } from '@nestjs/platform-ws';
import { Test } from '@nestjs/testing';
import {
  ConnectedSocket,
  MessageBody,
  SubscribeMessage,
  WebSocketGateway,
  WebSocketServer,
} from '@nestjs/websockets';
import { EventEmitter, once } from 'node:events';
import { io } from 'socket.io-client';
import { afterEach, beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { WebSocket } from 'ws';
import {
  DecryptPipe,
  EncryptInterceptor,
  GdprModule,
  InMemoryCryptoEngine,
  pushTo,
  RedactInterceptor,
} from '../../lib';
import { failureOf } from '../support/kit';
import { Guest, guest, PATIENTLY } from './guest';
import { receiverOn } from './pushed';
import { createStage, listen, type Stage } from './stage';
import { describeTransport } from './transport-checks';

const REDACTED = { id: 'a', name: '[erased]' };

function connectUnseen() {
  const { prototype } = require('@nestjs/websockets/web-sockets-controller.js').WebSocketsController;
  const spy = vi.spyOn(prototype, 'assignServerToProperties').mockImplementation(() => undefined);
  onTestFinished(() => spy.mockRestore());
}

async function connectIo(stage: Stage, port: number, namespace = '') {
  const socket = stage.closing(
    io(`http://127.0.0.1:${port}${namespace}`, { transports: ['websocket'], forceNew: true }),
  );
  const heard: [string, any][] = [];
  socket.onAny((event, data, acknowledge) => {
    heard.push([event, data]);
    acknowledge?.('thanks');
  });
  await once(socket as any, 'connect');
  return { socket, heard };
}

function encryptingGateway(arrived: Guest[]) {
  @WebSocketGateway()
  @UseInterceptors(EncryptInterceptor)
  class Lobby {
    @WebSocketServer() server: any;
    @SubscribeMessage('note') note(@MessageBody(DecryptPipe) value: Guest) {
      arrived.push(value);
    }
    @SubscribeMessage('ask') ask() {
      return { event: 'guest', data: guest('reply') };
    }
  }
  return Lobby;
}

describeTransport([], 'a gateway on socket.io', async (stage) => {
  const { arrived, ...receiver } = receiverOn(stage);
  const Lobby = encryptingGateway(arrived);
  const { app, port } = await listen(stage, { providers: [Lobby] });
  const { socket, heard } = await connectIo(stage, port);
  socket.on('guest', (value) => arrived.push(value));
  const { server } = app.get(Lobby);
  // A broadcast and a push to one socket take different ways, which must keep their order too.
  const targets = [server, server.sockets.sockets.get(socket.id)];
  let turn = 0;
  return {
    ...receiver,
    send: (value) => targets[turn++ % 2].emit('guest', value),
    replay: (stored) => socket.emit('note', stored),
    wire: () => JSON.stringify(heard),
  };
});

describeTransport(
  [],
  'a gateway on ws',
  async (stage) => {
    const { arrived, ...receiver } = receiverOn(stage);
    const Lobby = encryptingGateway(arrived);
    const { app, port } = await listen(stage, { providers: [Lobby] }, (app) =>
      app.useWebSocketAdapter(new WsAdapter(app)),
    );
    const socket = stage.closing(new WebSocket(`ws://127.0.0.1:${port}`));
    const heard: string[] = [];
    socket.on('message', (text) => {
      const { event, data } = JSON.parse(heard[heard.push(String(text)) - 1]);
      if (event === 'guest') arrived.push(data);
    });
    await once(socket, 'open');
    const [peer] = app.get(Lobby).server.clients;
    return {
      ...receiver,
      socket,
      peer,
      heard,
      send: (data) => pushTo(peer, { event: 'guest', data }),
      replay: (data) => socket.send(JSON.stringify({ event: 'note', data })),
      wire: () => heard.join(),
    };
  },
  (current) => {
    it('protects a reply', async () => {
      const { socket, received } = current().channel;
      socket.send(JSON.stringify({ event: 'ask' }));
      await expect.poll(received, PATIENTLY).toContainEqual(guest('reply'));
    });

    it('refuses a push that is clear JSON, and passes any other', async () => {
      const { channel, stage } = current();
      const failure: any = await new Promise((resolve) =>
        channel.peer.send(JSON.stringify({ data: guest() }), resolve),
      );
      expect([failure.code, stage.logs.at(-1)]).toEqual([
        'GDPR-4007',
        expect.stringMatching(/^A push was not sent/),
      ]);
      channel.peer.send('{"name":"lobby"}');
      await expect.poll(() => channel.heard.at(-1), PATIENTLY).toBe('{"name":"lobby"}');
    });

    it('has pushTo refuse a socket that is not protected', async () => {
      expect((await failureOf(pushTo(current().channel.socket, guest()))).code).toBe('GDPR-4001');
    });
  },
);

describe('a redacting gateway on socket.io', () => {
  let stage: Stage;
  beforeEach(() => void (stage = createStage()));
  afterEach(() => stage.close());

  @WebSocketGateway()
  @UseInterceptors(RedactInterceptor)
  class Lobby {
    @WebSocketServer() server: any;
    @SubscribeMessage('ask') ask() {
      return guest();
    }
    @SubscribeMessage('tell') tell(@ConnectedSocket() socket: any) {
      socket.emit('pushed', guest());
      return { event: 'replied', data: 'done' };
    }
  }

  async function start(providers: unknown[] = [Lobby], namespace = '') {
    const { app, port } = await listen(stage, { providers });
    return { app, ...(await connectIo(stage, port, namespace)) };
  }

  it('protects every way to push', async () => {
    const { app, socket, heard } = await start();
    const { server } = app.get(Lobby);
    const [peer] = await server.fetchSockets();
    peer.join('room');
    server.to('room').emit('room', guest());
    server.of('/').local.compress(false).emit('flags', guest());
    server.send(guest());
    peer.emit('nested', { guests: [guest()] });
    expect(await peer.emitWithAck('asked', guest())).toBe('thanks');
    expect(await server.timeout(PATIENTLY.timeout).emitWithAck('all asked', guest())).toEqual(['thanks']);
    peer.on('by hand', (acknowledge) => acknowledge(guest()));
    expect(await socket.emitWithAck('by hand')).toEqual(REDACTED);
    expect(Object.fromEntries(heard)).toEqual({
      room: REDACTED,
      flags: REDACTED,
      message: REDACTED,
      nested: { guests: [REDACTED] },
      asked: REDACTED,
      'all asked': REDACTED,
    });
  });

  it('protects a reply, and lets none overtake a push', async () => {
    const { socket, heard } = await start();
    expect(await socket.emitWithAck('ask')).toEqual(REDACTED);
    socket.emit('tell');
    await expect
      .poll(() => heard, PATIENTLY)
      .toEqual([
        ['pushed', REDACTED],
        ['replied', 'done'],
      ]);
  });

  it('refuses a push that is JSON already, or hides an instance', async () => {
    const { app, heard } = await start();
    app.get(Lobby).server.emit('text', JSON.stringify(guest()));
    app.get(Lobby).server.emit('hidden', { toJSON: () => guest() });
    app.get(Lobby).server.emit('last');
    await expect.poll(() => heard.map(([event]) => event), PATIENTLY).toEqual(['last']);
    expect(stage.logs).toEqual(
      [4007, 6002].map((code) => expect.stringContaining(`A push was not sent. GDPR-${code}`)),
    );
  });

  it('leaves alone the replies of another gateway on the same server', async () => {
    @WebSocketGateway()
    class Office {
      @SubscribeMessage('office') ask() {
        return guest();
      }
    }
    const { socket } = await start([Office, Lobby]);
    expect(await socket.emitWithAck('office')).toEqual({ ...guest() });
  });

  it.each([
    ['a namespace', 'rooms'],
    ['namespaces that a pattern makes', /^\/rooms$/],
  ])(
    'follows a global interceptor into %s, and into an adapter that comes later',
    async (_name, namespace) => {
      @WebSocketGateway({ namespace })
      class Rooms {
        afterInit(server: any) {
          server.server.adapter(server.server.adapter());
        }
        handleConnection(socket: any) {
          socket.emit('one', guest());
          socket.nsp.emit('all', guest());
        }
        @SubscribeMessage('ask') ask() {
          return guest();
        }
      }
      const { socket, heard } = await start(
        [Rooms, { provide: APP_INTERCEPTOR, useClass: RedactInterceptor }],
        '/rooms',
      );
      expect(await socket.emitWithAck('ask')).toEqual(REDACTED);
      expect(heard).toEqual([
        ['one', REDACTED],
        ['all', REDACTED],
      ]);
    },
  );

  const adapter = {
    create: () => new EventEmitter(),
    bindClientConnect() {},
    bindMessageHandlers() {},
    close() {},
    dispose() {},
  };
  @WebSocketGateway()
  class Ticker {
    handleConnection(socket: any) {
      socket.send(JSON.stringify({ id: 1, name: 'Widget' }));
    }
  }
  const providers = [Ticker, { provide: APP_INTERCEPTOR, useClass: RedactInterceptor }];

  it('lets a gateway under a global interceptor send text that shares one field with a class', async () => {
    const { port } = await listen(stage, { providers }, (app) => app.useWebSocketAdapter(new WsAdapter(app)));
    const [message] = await once(stage.closing(new WebSocket(`ws://127.0.0.1:${port}`)), 'message');
    expect(JSON.parse(message)).toEqual({ id: 1, name: 'Widget' });
  });

  it.each([
    ['of another kind', (app) => app.useWebSocketAdapter(adapter)],
    ['that Nest connects unseen', () => connectUnseen()],
  ])('only warns of a server %s under a global interceptor, unless strict', async (_name, configure) => {
    await listen(stage, { providers }, configure);
    expect(stage.logs).toEqual([expect.stringMatching(/Ticker.*pushes/)]);
    const imports = [GdprModule.forRoot({ engine: new InMemoryCryptoEngine(), strict: true })];
    const module = await Test.createTestingModule({ imports, providers }).compile();
    const app = stage.closing(module.createNestApplication({ logger: false }));
    configure(app);
    expect((await failureOf(app.init())).message).toMatch(/4135.*Ticker \(gateway\): Nothing protects/s);
  });

  it('stops the start with a server of another kind', async () => {
    const started = listen(stage, { providers: [Lobby] }, (app) => app.useWebSocketAdapter(adapter));
    expect((await failureOf(started)).message).toMatch(/4104.*Lobby has a server that is neither/);
  });

  it('stops the start if Nest connects a gateway unseen', async () => {
    const failure = await failureOf(listen(stage, { providers: [Lobby] }, connectUnseen));
    expect(failure.message).toMatch(/4104.*server of Lobby was not found/);
  });
});
