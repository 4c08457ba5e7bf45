import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';

/** A TCP relay to a test server, which can be cut or made to hang. */
export async function startProxy(target: string, defaultPort?: number) {
  const { hostname, port } = new URL(target);
  const sockets = new Set<Socket>();
  let state: 'open' | 'cut' | 'hanging' = 'open';
  const relay = (from: Socket, to: Socket) => {
    sockets.add(from);
    from.on('data', (data) => state === 'open' && to.write(data));
    from.on('error', () => undefined).on('close', () => sockets.delete(from) && to.destroy());
  };
  const server = createServer({ noDelay: true }, (client) => {
    if (state === 'cut') return client.destroy();
    const upstream = connect({ port: Number(port || defaultPort), host: hostname, noDelay: true });
    relay(client, upstream);
    relay(upstream, client);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const dropConnections = () => sockets.forEach((socket) => socket.destroy());
  const restore = () => {
    state = 'open';
    dropConnections();
  };
  return {
    url: Object.assign(new URL(target), { host: `127.0.0.1:${(server.address() as any).port}` }).href,
    dropConnections,
    cut() {
      state = 'cut';
      dropConnections();
      return restore;
    },
    hang() {
      state = 'hanging';
      return restore;
    },
    async close() {
      dropConnections();
      await once(server.close(), 'close');
    },
  };
}
