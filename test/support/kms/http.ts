import { once } from 'node:events';
import { createServer, type IncomingMessage } from 'node:http';
import { text } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';

export type JsonAnswer = [status: number, body: object, headers?: Record<string, string>];

/** A loopback server that lasts for one test. With no answer, it cuts the connection. */
export async function serveJson(answer: (request: IncomingMessage, body: any) => JsonAnswer | undefined) {
  const server = createServer(async (request, response) => {
    const given = answer(request, JSON.parse((await text(request)) || '{}'));
    if (!given) return void response.destroy();
    const [status, body, headers] = given;
    response.writeHead(status, { 'content-type': 'application/json', ...headers }).end(JSON.stringify(body));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return (server.address() as any).port as number;
}
