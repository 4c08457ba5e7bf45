import { MqttRecordBuilder, NatsRecordBuilder, RmqRecordBuilder, Transport } from '@nestjs/microservices';
import { connect as connectAmqp } from 'amqplib';
import { lastValueFrom } from 'rxjs';
import { expect, it } from 'vitest';
import { addressOf, type Need } from '../support/needs';
import { freePorts } from '../support/programs';
import { guest, PATIENTLY } from './guest';
import { checkRequests, openMicroservice, patterns } from './microservice';
import type { Stage } from './stage';
import { describeTransport } from './transport-checks';
import { startTap } from './wire';

/** The server talks to the broker directly, and the client through a tap. */
async function overBroker(stage: Stage, need: Need, transport: number, optionsFor, Record?) {
  const names = patterns();
  const direct = new URL(addressOf(need));
  const tap = stage.closing(await startTap(Number(direct.port)));
  const tapped = Object.assign(new URL(direct), { port: tap.port });
  const [server, client] = [direct, tapped].map((url) => ({
    transport,
    options: optionsFor(url, names.topic),
  }));
  const record = Record && ((data) => new Record(data).build());
  return openMicroservice(stage, { names, server, client, wire: tap.text, record });
}

async function overTcp(stage: Stage) {
  const [port] = await freePorts(1);
  const tap = stage.closing(await startTap(port));
  const [server, client] = [port, tap.port].map((port) => ({
    transport: Transport.TCP,
    options: { host: '127.0.0.1', port },
  }));
  return openMicroservice(stage, { names: patterns(), server, client, wire: tap.text });
}

describeTransport([], 'TCP', overTcp, (current) => {
  checkRequests(current);

  it('lets no message without personal data overtake one that waits for its key', async () => {
    const { channel, stage } = current();
    const stored = await stage.client.encrypter.encrypt(guest('first'));
    stage.server.isSlow = true;
    await channel.replay(stored);
    await lastValueFrom(channel.raw.emit(channel.names.noteId, { id: 'second' }));
    await expect
      .poll(() => channel.received().slice(-2), PATIENTLY)
      .toEqual([guest('first'), { id: 'second' }]);
  });
});

describeTransport(
  'redis',
  'Redis',
  (stage) =>
    overBroker(stage, 'redis', Transport.REDIS, (url) => ({ host: url.hostname, port: Number(url.port) })),
  checkRequests,
);

describeTransport(
  'mqtt',
  'MQTT',
  (stage) => overBroker(stage, 'mqtt', Transport.MQTT, ({ href }) => ({ url: href }), MqttRecordBuilder),
  checkRequests,
);

describeTransport(
  'nats',
  'NATS',
  (stage) =>
    overBroker(stage, 'nats', Transport.NATS, ({ host }) => ({ servers: [host] }), NatsRecordBuilder),
  checkRequests,
);

describeTransport(
  'rabbitmq',
  'RabbitMQ',
  async (stage) => {
    const queues = new Set<string>();
    stage.closing({
      async close() {
        const connection = await connectAmqp(addressOf('rabbitmq'));
        const channel = await connection.createChannel();
        for (const queue of queues) await channel.deleteQueue(queue);
        await connection.close();
      },
    });
    const optionsFor = ({ href }, queue) => (
      queues.add(queue),
      { urls: [href], queue, queueOptions: { durable: false } }
    );
    return overBroker(stage, 'rabbitmq', Transport.RMQ, optionsFor, RmqRecordBuilder);
  },
  checkRequests,
);
