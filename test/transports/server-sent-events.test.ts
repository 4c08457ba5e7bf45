import { Controller, Param, Sse, UseInterceptors } from '@nestjs/common';
import { get } from 'node:http';
import { createInterface } from 'node:readline';
import { map, of, Subject } from 'rxjs';
import { expect, it, vi } from 'vitest';
import { DecryptInterceptor, EncryptInterceptor, RedactInterceptor } from '../../lib';
import { Guest, guest, PATIENTLY } from './guest';
import { receiverOn } from './pushed';
import { listen, type Stage } from './stage';
import { describeTransport } from './transport-checks';

const asEvent = { intercept: (_context, next) => next.handle().pipe(map(({ id }) => eventOf(guest(id)))) };
const eventOf = (data) => new MessageEvent('guest', { data });

async function overSse(stage: Stage) {
  let live: Subject<unknown>;

  @Controller()
  class Feed {
    @Sse('live') @UseInterceptors(EncryptInterceptor) live() {
      return (live = new Subject());
    }
    @Sse('stored/:id/:name') @UseInterceptors(DecryptInterceptor) stored(@Param() { id, name }: any) {
      return of(eventOf(guest(id, name)));
    }
    @Sse('redacted') @UseInterceptors(RedactInterceptor) redacted() {
      return of(eventOf(guest()));
    }
    @Sse('made-inside') @UseInterceptors(RedactInterceptor, asEvent) madeInside() {
      return of({ id: 'a' });
    }
    @Sse('typed') @UseInterceptors(RedactInterceptor.with({ type: Guest })) typed() {
      return of({ data: 'heartbeat' }, { data: { ...guest() } });
    }
    @Sse('text') @UseInterceptors(EncryptInterceptor) text() {
      return of({ data: JSON.stringify(guest()) });
    }
  }

  const { port } = await listen(stage, { controllers: [Feed] });
  const { arrived, ...receiver } = receiverOn(stage);
  const lines: string[] = [];
  const hear = (line: string) => {
    lines.push(line);
    if (line.startsWith('data: {')) arrived.push(JSON.parse(line.slice('data: '.length)));
  };
  const read = async (path: string) => (await fetch(`http://127.0.0.1:${port}/${path}`)).text();
  const reconnect = async () => {
    live = undefined;
    get({ host: '127.0.0.1', port, path: '/live' }, (response) => {
      createInterface(response)
        .on('line', hear)
        .on('error', () => undefined);
    }).on('error', () => undefined);
    await vi.waitUntil(() => live?.observed, PATIENTLY);
  };
  await reconnect();
  return {
    ...receiver,
    read,
    reconnect,
    send: (value: Guest) => live.next(eventOf(value)),
    replay: async ({ id, name }: Guest) => (await read(`stored/${id}/${name}`)).split('\n').forEach(hear),
    wire: () => lines.join('\n'),
  };
}

describeTransport([], 'server-sent events', overSse, (current) => {
  const REDACTED = 'data: {"id":"a","name":"[erased]"}';

  it.each(['redacted', 'made-inside'])(
    'protect the global MessageEvent of /%s, and keep its type',
    async (path) => {
      const text = await current().channel.read(path);
      expect(text.split('\n')).toEqual(expect.arrayContaining(['event: guest', REDACTED]));
    },
  );

  it('take a named class for that of the data, and pass other text', async () => {
    const text = await current().channel.read('typed');
    expect(text.split('\n')).toEqual(expect.arrayContaining(['data: heartbeat', REDACTED]));
  });

  it('refuse data that is JSON already', async () => {
    expect(await current().channel.read('text')).not.toContain('canary');
    expect(current().stage.logs.at(-1)).toMatch(/4007.*Feed.text is already text/);
  });
});
