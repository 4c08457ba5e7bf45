import { Controller, Param, Sse, UseInterceptors } from '@nestjs/common';
import { get } from 'node:http';
import { createInterface } from 'node:readline';
import { map, of, Subject } from 'rxjs';
import { vi } from 'vitest';
import { DecryptInterceptor, EncryptInterceptor, RedactInterceptor } from '../../lib';
import { Guest, guest, PATIENTLY } from './guest';
import { receiverOn } from './pushed';
import { listen, type Stage } from './stage';

const asEvent = { intercept: (_context, next) => next.handle().pipe(map(({ id }) => eventOf(guest(id)))) };
const eventOf = (data) => new MessageEvent('guest', { data });

/** `decorate` adds to the route that the shared checks use. */
export async function overSse(stage: Stage, decorate: MethodDecorator = () => undefined) {
  let live: Subject<unknown>;

  @Controller()
  class Feed {
    @Sse('live') @decorate @UseInterceptors(EncryptInterceptor) live() {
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
