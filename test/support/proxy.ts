import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';

/** A TCP relay to a test server, which can be cut, made to hang, or pointed at another server. */
export async function startProxy(target: string, defaultPort?: number) {
  let upstreamUrl = new URL(target);
  const sockets = new Set<Socket>();
  let state: 'open' | 'cut' | 'hanging' | 'silent' = 'open';
  let lastWords: RegExp | undefined;
  const counts = { roundTrips: 0, connections: 0 };
  const relay = (from: Socket, to: Socket, onData: (data: Buffer) => void) => {
    sockets.add(from);
    let hasLostData = false;
    from.on('data', (data: Buffer) => {
      if ((hasLostData ||= state !== 'open')) return;
      to.write(data);
      onData(data);
    });
    from
      .on('error', () => undefined)
      .on('close', () => sockets.delete(from) && state !== 'silent' && to.destroy());
  };
  const server = createServer({ noDelay: true }, (client) => {
    if (state === 'cut') return client.destroy();
    counts.connections++;
    const { hostname, port } = upstreamUrl;
    const upstream = connect({ port: Number(port || defaultPort), host: hostname, noDelay: true });
    let isAnswered = true;
    relay(client, upstream, (data) => {
      if (isAnswered) counts.roundTrips++;
      isAnswered = false;
      if (lastWords?.test(data.toString('latin1'))) state = 'silent';
    });
    relay(upstream, client, () => (isAnswered = true));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const dropConnections = () => sockets.forEach((socket) => socket.destroy());
  const restore = () => {
    state = 'open';
    dropConnections();
  };
  return {
    url: Object.assign(new URL(target), { host: `127.0.0.1:${(server.address() as any).port}` }).href,
    counts,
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
    /** Relays new connections again, and never answers those that hung. */
    resume() {
      state = 'open';
    },
    /** Like a host that loses power just after it has sent this: the server does not even see it leave. */
    fallSilentAfter(words: RegExp) {
      lastWords = words;
    },
    switchTo(url: string) {
      upstreamUrl = new URL(url);
      dropConnections();
    },
    async close() {
      dropConnections();
      await once(server.close(), 'close');
    },
  };
}
