import { Inject } from '@nestjs/common';
import { CqrsModule, EventBus, EventsHandler } from '@nestjs/cqrs';
import { TypeOrmModule } from '@nestjs/typeorm';
import { randomUUID } from 'node:crypto';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { Column, DataSource, Entity, PrimaryGeneratedColumn } from 'typeorm';
import { afterEach, beforeEach, expect, it } from 'vitest';
import {
  DataException,
  DataSubjectId,
  GdprModule,
  JsonSerializer,
  KeyService,
  KeyStoreUnavailableException,
  PersonalData,
} from '../../lib';
import { deliverEvents } from '../../lib/cqrs';
import { TypeOrmCryptoEngine } from '../../lib/typeorm';
import { createDatabase, describeOnEach, dumpOf, type TestDatabase } from '../support/databases';
import { Customer, Purchase } from '../support/entities';
import { failureOf } from '../support/kit';
import { useApps } from '../support/nest';
import { startProxy } from '../support/proxy';

class Registered {
  constructor(
    @DataSubjectId() readonly id: string,
    @PersonalData({ replacement: '[erased]' }) readonly name: string,
  ) {}
}

@Entity('log')
class Logged {
  @PrimaryGeneratedColumn() position: number;
  @Column('varchar') type: string;
  @Column('text') data: string;
}

@EventsHandler(Registered)
class Projection {
  done: Promise<unknown> = Promise.resolve();
  constructor(@Inject(DataSource) readonly source: DataSource) {}
  handle({ id, name }: Registered) {
    return (this.done = this.done.then(() => this.source.manager.save(Customer, { id, name })));
  }
}

describeOnEach('an application', (dialect) => {
  let database: TestDatabase;
  beforeEach(async () => void (database = await createDatabase(dialect)));
  afterEach(() => database.drop());
  const apps = useApps();
  const json = new JsonSerializer();

  async function start(options?) {
    const typeorm = TypeOrmModule.forRoot({
      ...database.options,
      entities: [Customer, Purchase, Logged],
      synchronize: true,
    });
    const app = await apps.start({
      imports: [typeorm, CqrsModule.forRoot(), GdprModule.forRoot(options)],
      providers: [Projection],
    });
    const [{ manager }, bus] = [app.get(DataSource), app.get(EventBus)];
    const project = (events) => deliverEvents(bus, events).then(() => app.get(Projection).done);
    bus.publisher = {
      publish: (event) => manager.insert(Logged, { ...json.serialize(event) }).then(() => project([event])),
    };
    const log = () => manager.find(Logged, { order: { position: 'ASC' } });
    return {
      app,
      bus,
      manager,
      log,
      names: async () => (await manager.find(Customer)).map(({ name }) => name).sort(),
      async replay() {
        await manager.query('DELETE FROM customer');
        await project((await log()).map((row) => json.deserialize(row)));
      },
    };
  }

  it('forgets one person, for good, and no other', async () => {
    const [ada, bo] = [randomUUID(), randomUUID()];
    const first = await start();
    await first.bus.publish(new Registered(ada, 'canary Ada'));
    await first.bus.publish(new Registered(bo, 'canary Bo'));
    const events = await first.log();
    expect([events.length, await first.names()]).toEqual([2, ['canary Ada', 'canary Bo']]);
    expect(await dumpOf(database.options)).toMatch(/^(?!.*canary).*gdpr2:/);

    await first.app.get(KeyService).eraseSubject(ada);
    expect(await first.names()).toEqual(['[erased]', 'canary Bo']);
    await first.app.close();
    const second = await start();
    expect(await second.names()).toEqual(['[erased]', 'canary Bo']);
    await second.replay();
    expect([await second.names(), await second.log()]).toEqual([['[erased]', 'canary Bo'], events]);
    expect(await dumpOf(database.options)).not.toContain('canary');
  });

  it('reads neither damage nor an empty key store as erased', async () => {
    const first = await start();
    await first.manager.save(Customer, { name: 'Ada' });
    const elsewhere = await start({
      engine: new TypeOrmCryptoEngine({ database: { type: 'better-sqlite3', database: ':memory:' } }),
    });
    expect(await failureOf(elsewhere.names())).toMatchObject({
      constructor: DataException,
      code: 'GDPR-5002',
    });
    const [{ name }] = await first.manager.query('SELECT name FROM customer');
    for (const damaged of [
      name.slice(0, -5),
      name.slice(0, 40) + (name[40] === 'A' ? 'B' : 'A') + name.slice(41),
    ]) {
      await first.manager.query(`UPDATE customer SET name = '${damaged}'`);
      expect(await failureOf(first.names())).toMatchObject({ constructor: DataException, code: 'GDPR-6003' });
    }
  });

  if (dialect !== 'sqlite') {
    it('fails while its key store is stopped', async () => {
      const proxy = await startProxy(database.url, dialect === 'postgres' ? 5432 : 3306);
      const { app, manager, names } = await start({
        engine: new TypeOrmCryptoEngine({ database: { type: dialect, url: proxy.url }, maxStalenessMs: 0 }),
      });
      await manager.save(Customer, { name: 'Ada' });
      const restore = proxy.cut();
      for (const call of [names, () => manager.save(Customer, { name: 'Bo' })])
        expect(await failureOf(call)).toBeInstanceOf(KeyStoreUnavailableException);
      restore();
      await expect.poll(names).toEqual(['Ada']);
      await app.close();
      await proxy.close();
    });
  }

  it('loads 1,000 rows of 1,000 subjects with a handful of key queries', async () => {
    const writer = await start();
    await writer.manager.save(
      Customer,
      Array.from({ length: 1000 }, () => ({ name: 'x' })),
      { chunk: 500 },
    );
    const reader = await start();
    let queries = 0;
    const count = () => void queries++;
    subscribe('nestjs-gdpr:store', count);
    expect(await reader.names()).toEqual(Array(1000).fill('x'));
    unsubscribe('nestjs-gdpr:store', count);
    expect(queries).toBeGreaterThan(0);
    expect(queries).toBeLessThanOrEqual(5);
  });
});
