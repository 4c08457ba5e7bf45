import { Inject, Injectable, Module, Scope } from '@nestjs/common';
import { REQUEST } from '@nestjs/core';
import {
  AggregateRoot,
  AsyncContext,
  CqrsModule,
  EventBus,
  EventPublisher,
  EventsHandler,
  ofType,
  Saga,
} from '@nestjs/cqrs';
import { ignoreElements, tap } from 'rxjs';
import { beforeEach, describe, expect, it } from 'vitest';
import {
  DataSubjectId,
  FieldEncrypter,
  GdprModule,
  JsonSerializer,
  KeyService,
  PersonalData,
} from '../../lib';
import { deliverEvents, drainEvents, loadAggregate, SubjectErasedEvent } from '../../lib/cqrs';
import { ciphertext, failureOf, gate, kitOn, sharedStore } from '../support/kit';
import { useApps } from '../support/nest';

class Named {
  constructor(
    @DataSubjectId() readonly id: string,
    @PersonalData({ replacement: '[erased]' }) readonly name: string,
  ) {}
}
class Ticked {}

class Person extends AggregateRoot {
  names = [];
  onNamed({ name }: Named) {
    this.names.push(name);
  }
}

let handled: any[], inSaga: any[], published: any[], failures: any[], shared: ReturnType<typeof sharedStore>;

@EventsHandler(Named, Ticked, SubjectErasedEvent)
class Handler {
  handle(event) {
    handled.push(event);
  }
}

@Injectable()
class Sagas {
  @Saga() named = (events) =>
    events.pipe(
      ofType(Named),
      tap((event) => inSaga.push(event)),
      ignoreElements(),
    );
}

describe('the event bus', () => {
  const apps = useApps();
  const publisher = { publish: (event) => void published.push(event) };
  beforeEach(() => {
    [handled, inSaga, published, failures, shared] = [[], [], [], [], sharedStore()];
  });

  async function start({ cqrs = CqrsModule.forRoot(), events = {}, providers = [], imports = [] }: any = {}) {
    const gdpr = GdprModule.forRoot({
      engine: shared.engine({ maxStalenessMs: 0 }),
      events: { onFailure: (failure) => failures.push(failure), retryForMs: 0, ...events },
    });
    const app = await apps.start({
      imports: [cqrs, ...imports, gdpr],
      providers: [Handler, Sagas, ...providers],
    });
    return { app, bus: app.get(EventBus) as any };
  }
  const withPublisher = (options = {}) =>
    start({ cqrs: CqrsModule.forRoot({ eventPublisher: publisher }), ...options });

  function holdKeys() {
    const { open, opened } = gate();
    shared.around = (method, call) => (method === 'create' ? opened.then(call) : call());
    return open;
  }

  it('hands a local event on at once, as it is, with no key', async () => {
    const { bus } = await start();
    shared.calls.length = 0;
    const events = [new Named('a', 'Ada'), new Named('a', 'gdpr2:typed')];
    bus.publishAll(events);
    expect([handled, inSaga, shared.calls, handled[0] === events[0]]).toEqual([events, events, [], true]);
  });

  it.each(['forRoot', 'assignment', 'assignment to a plain CqrsModule'])(
    'gives a publisher set by %s encrypted copies',
    async (way) => {
      const { bus } = await (way === 'forRoot'
        ? withPublisher()
        : start(way === 'assignment' ? {} : { cqrs: CqrsModule }));
      if (way !== 'forRoot') bus.publisher = publisher;
      const event = new Named('a', 'Ada');
      await bus.publish(event);
      expect([published, published[0] instanceof Named, event.name, bus.publisher === publisher]).toEqual([
        [{ id: 'a', name: ciphertext }],
        true,
        'Ada',
        true,
      ]);
    },
  );

  it("is protected before another global module's start-up hook publishes", async () => {
    @Module({})
    class Early {
      constructor(@Inject(EventBus) readonly bus: EventBus) {}
      onModuleInit() {
        return this.bus.publish(new Named('a', 'Ada'));
      }
    }
    await withPublisher({ imports: [{ module: Early, global: true }] });
    expect(published).toEqual([{ id: 'a', name: ciphertext }]);
  });

  it('waits in publishAll, and fails as a whole, for a publisher that has only publish', async () => {
    const { app, bus } = await withPublisher({ events: { maxPending: 1 } });
    await bus.publishAll([new Named('a', 'Ada'), new Named('b', 'Bo')]);
    expect(published.splice(0).map(({ name }) => name)).toEqual([ciphertext, ciphertext]);
    await app.get(KeyService).eraseSubject('b');
    const error = await failureOf(bus.publishAll([new Named('a', 'Ada'), new Named('b', 'Bo')]));
    expect([error.code, published]).toEqual(['GDPR-6004', []]);
  });

  it('keeps the order behind a cold key, and loses nothing of a commit', async () => {
    const { app, bus } = await start();
    bus.publisher = { ...publisher, publishAll: (events, aggregate) => published.push(...events, aggregate) };
    await bus.publish(new Named('warm', 'x'));
    const release = holdKeys();
    const person = app.get(EventPublisher).mergeObjectContext(new Person());
    person.apply(new Named('cold', 'Ada'));
    person.commit();
    const later = new Named('warm', 'before');
    bus.publish(new Ticked());
    bus.publish(later);
    Object.assign(later, { name: 'changed afterwards' });
    release();
    await drainEvents(bus);
    expect(published.slice(1)).toEqual([
      { id: 'cold', name: ciphertext },
      person,
      new Ticked(),
      { id: 'warm', name: ciphertext },
    ]);
    expect((await app.get(FieldEncrypter).decrypt(published[4])).name).toBe('before');
  });

  it('decrypts what comes back through the publisher, with its request context', async () => {
    const contexts = [];
    @EventsHandler(Named, { scope: Scope.REQUEST })
    class Scoped {
      constructor(@Inject(REQUEST) readonly context) {}
      handle(event) {
        contexts.push([AsyncContext.of(event), event.name]);
      }
    }
    const { bus } = await start({ providers: [Scoped] });
    const local = bus.publisher;
    bus.publisher = { publish: (event) => (published.push(event), local.publish(event)) };
    const context = new AsyncContext();
    await bus.publish(new Named('a', 'Ada'), context);
    expect([handled, inSaga]).toStrictEqual([[new Named('a', 'Ada')], [new Named('a', 'Ada')]]);
    expect(published[0].name).toEqual(ciphertext);
    await expect
      .poll(() => contexts.map(([seen, name]) => [seen === context, name]))
      .toEqual([[true, 'Ada']]);
  });

  it('decrypts what a message source delivers, in order, erased subjects included', async () => {
    const { bus } = await start();
    const { encrypter, keys } = kitOn(shared.engine());
    const json = new JsonSerializer();
    const received = (await encrypter.encrypt([new Named('a', 'Ada'), new Named('b', 'Bo')])).map((event) =>
      json.deserialize(json.serialize(event)),
    );
    await keys.eraseSubject('b');
    bus.subject$.next(received[0]);
    bus.subject$.next(new Ticked());
    bus.publish(received[0]);
    await deliverEvents(bus, received as object[]);
    expect(handled).toStrictEqual([
      new Named('a', 'Ada'),
      new Ticked(),
      new Named('a', 'Ada'),
      new Named('a', 'Ada'),
      new Named('b', '[erased]'),
    ]);
    const damaged = new Named('a', (received[0] as Named).name.slice(0, -2));
    expect((await failureOf(deliverEvents(bus, [damaged]))).code).toBe('GDPR-6003');
    expect([handled.length, failures]).toMatchObject([5, [{ direction: 'incoming', events: [damaged] }]]);
  });

  it('gives the failure handler the events that an outage stopped, and then goes on', async () => {
    const { app, bus } = await withPublisher();
    shared.isDown = true;
    const person = app.get(EventPublisher).mergeObjectContext(new Person());
    person.apply(new Named('a', 'Ada'));
    person.commit();
    expect((await failureOf(bus.publish(new Named('b', 'Bo')))).code).toBe('GDPR-5001');
    await drainEvents(bus);
    expect([published, failures.flatMap(({ events }) => events)]).toEqual([
      [],
      [new Named('a', 'Ada'), new Named('b', 'Bo')],
    ]);
    shared.isDown = false;
    await Promise.all(bus.publishAll(failures.flatMap(({ events }) => events)));
    expect(published).toHaveLength(2);
  });

  it('waits out a short outage, and by default logs a failure with no personal data', async () => {
    const { bus } = await withPublisher({ events: { retryForMs: 60_000, onFailure: undefined } });
    let refusals = 2;
    shared.around = (_method, call) => (refusals-- > 0 ? Promise.reject(new Error('down')) : call());
    await bus.publish(new Named('a', 'Ada'));
    bus.publish(new Named(null, 'canary'));
    await drainEvents(bus);
    expect([published.length, apps.logs]).toEqual([
      1,
      [expect.stringMatching(/^1 outgoing event\(s\) \(Named\) were not delivered. GDPR-6001(?!.*canary)/)],
    ]);
  });

  it('bounds the events that wait', async () => {
    const { bus } = await withPublisher({ events: { maxPending: 3 } });
    const release = holdKeys();
    for (const id of 'abcde') bus.publish(new Named(id, 'x'));
    release();
    await drainEvents(bus);
    expect([
      published.map(({ id }) => id),
      failures.map(({ events, error }) => events[0].id + error.code),
    ]).toEqual([
      ['a', 'b', 'c'],
      ['dGDPR-6011', 'eGDPR-6011'],
    ]);
  });

  it('drains at shutdown, before any other module stops', async () => {
    const closing = { provide: 'broker', useValue: { onModuleDestroy: () => published.push('closed') } };
    const { app, bus } = await withPublisher({ providers: [closing] });
    setTimeout(holdKeys(), 50);
    bus.publish(new Named('a', 'Ada'));
    await app.close();
    expect(published).toEqual([{ id: 'a', name: ciphertext }, 'closed']);
  });

  it('tells its own handlers of an erasure, and not the publisher', async () => {
    const { app } = await withPublisher();
    const receipt = await app.get(KeyService).eraseSubject('a');
    expect([handled, published]).toStrictEqual([
      [new SubjectErasedEvent({ subjectId: 'a', keyIds: ['a'], receipt })],
      [],
    ]);
  });

  it('loads an aggregate from an encrypted history with an erased subject in it', async () => {
    const { encrypter, keys } = kitOn();
    const history = await encrypter.encrypt([new Named('a', 'Ada'), new Ticked(), new Named('b', 'Bo')]);
    await keys.eraseSubject('a');
    const person = await loadAggregate(new Person(), history, encrypter);
    expect([person.names, person.getUncommittedEvents(), history[2]]).toEqual([
      ['[erased]', 'Bo'],
      [],
      { id: 'b', name: ciphertext },
    ]);
  });
});
