import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import { createInterface } from 'node:readline';
import { addressOf } from '../support/needs';
import { freePorts } from '../support/programs';

/** A relay on loopback that keeps all that passes it, in both directions. */
export async function startTap(port: number) {
  const streams: Buffer[][] = [];
  const sockets: Socket[] = [];
  const relay = (from: Socket, to: Socket) => {
    const chunks = streams[streams.push([]) - 1];
    sockets.push(from);
    from.on('data', (chunk: Buffer) => chunks.push(chunk)).on('error', () => to.destroy());
    from.pipe(to);
  };
  const server = createServer({ noDelay: true }, (client) => {
    const upstream = connect({ port, host: '127.0.0.1', noDelay: true });
    relay(client, upstream);
    relay(upstream, client);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    port: (server.address() as any).port as number,
    text: () => streams.map((chunks) => Buffer.concat(chunks).toString('latin1')).join('\n'),
    async close() {
      for (const socket of sockets) socket.destroy();
      await once(server.close(), 'close');
    },
  };
}

/** The mock broker in librdkafka, which speaks Kafka's protocol for as long as kcat waits for input. */
export async function startKafka() {
  const [ignoredPort] = await freePorts(1);
  const args = ['-P', '-t', 'unused', '-b', `127.0.0.1:${ignoredPort}`, '-X', 'test.mock.num.brokers=1'];
  const child = spawn(addressOf('kcat'), args, { stdio: ['pipe', 'ignore', 'pipe'] });
  const exited = once(child, 'exit');
  const broker = await new Promise<string>((resolve, reject) => {
    createInterface(child.stderr).on('line', (line) => {
      const address = /replaced with (127\.0\.0\.1:\d+)/.exec(line)?.[1];
      if (address) resolve(address);
    });
    exited.then(() => reject(new Error('kcat ended before its mock broker started.')), reject);
  });
  return {
    broker,
    async close() {
      child.kill('SIGKILL');
      await exited;
    },
  };
}
