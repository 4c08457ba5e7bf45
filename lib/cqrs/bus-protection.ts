import { isPromise } from 'node:util/types';
import { DataException, type FieldEncrypter } from '../core';
import { applicationOf, MessageCodec, MessageLane } from '../core/spi';
import { type Bus, enterBus, localPublisherTest, type Publisher } from './bus-seam';
import { type EventFailure, type EventProtectionOptions, limitsOf } from './event-options';
import { reportFailure } from './report-failure';

/**
 * Encrypts what one bus gives its publisher, and decrypts what reaches its handlers. It is the entry to this folder:
 * `bus-seam.ts` puts it in the way of both, and events wait for their keys in a `MessageLane` for each direction.
 */
export class BusProtection {
  private readonly codec: MessageCodec;
  private readonly outgoing: MessageLane;
  private readonly incoming: MessageLane;
  private readonly toHandlers: (event: unknown) => void;

  constructor(
    private readonly bus: Bus,
    private readonly encrypter: FieldEncrypter,
    private readonly options: EventProtectionOptions,
  ) {
    const application = applicationOf(encrypter, 'An EventBus');
    this.codec = new MessageCodec(encrypter);
    this.outgoing = new MessageLane(application, limitsOf(options));
    this.incoming = new MessageLane(application, limitsOf(options));
    this.toHandlers = enterBus(
      bus,
      (publisher) => this.wrap(publisher),
      (event) => void this.receive([event], false),
    );
  }

  /** Returns a promise only if the events must wait. `isLocal` ones were published in this process. */
  receive(events: readonly unknown[], isLocal: boolean): Promise<void> | undefined {
    const isDue = events.map((event) => this.codec.needsDecrypting(event, isLocal));
    if (this.incoming.isEmpty && !isDue.includes(true)) return void events.forEach(this.toHandlers);
    return this.pass(
      'incoming',
      events,
      async (copies) => {
        const due = copies.filter((_copy, at) => isDue[at]);
        await this.encrypter.decrypt(due, { search: true }).catch((error: unknown) => {
          // What is published here and does not authenticate is text that a user typed.
          if (!isLocal || !(error instanceof DataException)) throw error;
        });
      },
      (copies) => events.forEach((event, at) => this.toHandlers(isDue[at] ? copies[at] : event)),
    );
  }

  async drain(): Promise<void> {
    while (!this.outgoing.isSettled || !this.incoming.isSettled) {
      await this.outgoing.settled();
      await this.incoming.settled();
    }
  }

  private wrap(publisher: Publisher): Publisher {
    const isLocal = localPublisherTest(this.bus);
    const publishAll = (events: unknown[], context: unknown[]): unknown => {
      if (publisher.publishAll) return publisher.publishAll(events, ...context);
      const results = events.map((event) => publisher.publish(event, ...context));
      return results.some(isPromise) ? Promise.all(results) : results;
    };
    return {
      publish: (event, ...context) =>
        isLocal(publisher)
          ? this.receive([event], true)
          : this.send([event], ([copy]) => publisher.publish(copy, ...context)),
      // An aggregate empties its array as soon as this returns.
      publishAll: (events, ...context) =>
        isLocal(publisher)
          ? events.map((event) => this.receive([event], true))
          : alsoIterable(this.send([...events], (copies) => publishAll(copies, context))),
    };
  }

  private send(events: unknown[], publish: (events: unknown[]) => unknown): unknown {
    const { encrypter, outgoing, incoming } = this;
    const waits = !outgoing.isEmpty || !incoming.isEmpty;
    if (!waits && !encrypter.willProcess(events, { search: true })) return publish(events);
    return this.pass(
      'outgoing',
      events,
      (copies) => encrypter.encrypt(copies, { search: true }),
      async (copies) => {
        const result = await publish(copies);
        // So that handlers have been called, as they would have been, if the publisher leads back to them.
        await incoming.flushed();
        return result;
      },
    );
  }

  /** Converts copies of the events in place, and hands them over in their turn. */
  private pass<Result>(
    direction: EventFailure['direction'],
    events: readonly unknown[],
    convert: (copies: unknown[]) => Promise<unknown>,
    handOver: (copies: unknown[]) => Result | Promise<Result>,
  ): Promise<Result> {
    let copying: Promise<unknown[]> | undefined;
    return this[direction].pass({
      count: events.length,
      convert: async () => {
        const copies = await (copying ??= this.codec.copy(events));
        await convert(copies);
        return copies;
      },
      handOver,
      onFailure: (error) => reportFailure({ direction, events, error }, this.options),
    });
  }
}

/** For a publisher with no `publishAll`, Nest returns an array. Callers may await that, or pass it to `Promise.all`. */
function alsoIterable(result: unknown): unknown {
  return isPromise(result) ? Object.assign(result, { [Symbol.iterator]: () => [result].values() }) : result;
}
