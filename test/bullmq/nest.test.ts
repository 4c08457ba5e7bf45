import { BullModule, getFlowProducerToken, getQueueToken, Processor, WorkerHost } from '@nestjs/bullmq';
import { Module, Scope } from '@nestjs/common';
import { expect, it } from 'vitest';
import { GdprModule, InMemoryCryptoEngine } from '../../lib';
import { GdprBullModule } from '../../lib/bullmq';
import { describeWith } from '../support/needs';
import { useApps } from '../support/nest';
import { CLEAR, Member, redisSpace, until } from '../support/ways-out';

const apps = useApps();

describeWith('redis', 'GdprBullModule', () => {
  it.each([
    ['bare, imported first', (others) => [GdprBullModule, ...others]],
    ['with options, imported last', (others) => [...others, GdprBullModule.forRoot({ types: [Member] })]],
  ])('protects queues, flows and each kind of processor (%s)', async (_name, imports) => {
    const { prefix, connection, dump } = redisSpace();
    const seen = {};
    const process = async (job) => (seen[job.name] = job.data);

    @Processor('mail')
    class Mailer extends WorkerHost {
      process = process;
    }
    @Processor({ name: 'scoped', scope: Scope.REQUEST })
    class Scoped extends WorkerHost {
      process(job) {
        return process(job);
      }
    }
    @Module({
      imports: [
        BullModule.registerQueue({ name: 'mail' }, { name: 'inline', processors: [process] }),
        BullModule.registerQueueAsync({ name: 'scoped', useFactory: () => ({}) }),
        BullModule.registerFlowProducer({ name: 'flows' }),
      ],
      providers: [
        Mailer,
        Scoped,
        {
          provide: 'early',
          inject: [getQueueToken('mail')],
          useFactory: (queue) => queue.add('early', new Member()),
        },
      ],
    })
    class Feature {}

    const gdpr = GdprModule.forRoot({ engine: new InMemoryCryptoEngine() });
    const app = await apps.start({
      imports: imports([BullModule.forRoot({ prefix, connection }), Feature, gdpr]),
    });
    for (const name of ['inline', 'scoped']) await app.get(getQueueToken(name)).add(name, new Member());
    await app.get(getFlowProducerToken('flows')).add({ name: 'flow', queueName: 'mail', data: new Member() });
    const completed = (name) => app.get(getQueueToken(name)).getCompletedCount();
    await until(async () =>
      expect(await Promise.all(['mail', 'inline', 'scoped'].map(completed))).toEqual([2, 1, 1]),
    );
    const member = new Member();
    expect(seen).toEqual({ early: member, inline: member, scoped: member, flow: member });
    expect(await dump()).not.toMatch(CLEAR);
  });
});
