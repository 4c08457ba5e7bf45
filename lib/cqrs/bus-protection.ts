import { isPromise } from 'node:util/types';
import { DataException, type FieldEncrypter } from '../core';
import type { PersonalValue } from '../core/codec/personal-value';
import { looksEncrypted } from '../core/codec/unseal';
import { isClear, personalValuesIn } from '../core/objects/clear-values';
import { TEMP } from '../core/schema/schema';
import { type Bus, enterBus, isLocal, type Publisher } from './bus-seam';
import { EventLane } from './event-lane';
import type { EventProtectionOptions } from './event-options';

/** Encrypts what one bus gives its publisher, and decrypts what reaches its handlers. */
export class BusProtection {
  private readonly outgoing: EventLane;
  private readonly incoming: EventLane;
  private readonly toHandlers: (event: unknown) => void;

  constructor(
    private readonly bus: Bus,
    readonly encrypter: FieldEncrypter,
    options: EventProtectionOptions,
  ) {
    this.outgoing = new EventLane('outgoing', options);
    this.incoming = new EventLane('incoming', options);
    this.toHandlers = enterBus(
      bus,
      (publisher) => this.wrap(publisher),
      (event) => void this.receive([event], false),
    );
  }

  /** Returns a promise only if the events must wait. `isLocal` ones were published in this process. */
  receive(events: readonly unknown[], isLocal: boolean): Promise<void> | undefined {
    const isDue = events.map((event) => this.needsDecrypting(event, isLocal));
    if (this.incoming.isEmpty && !isDue.includes(true)) return void events.forEach(this.toHandlers);
    return this.incoming.pass(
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
    const publishAll = (events: unknown[], context: unknown[]): unknown => {
      if (publisher.publishAll) return publisher.publishAll(events, ...context);
      const results = events.map((event) => publisher.publish(event, ...context));
      return results.some(isPromise) ? Promise.all(results) : results;
    };
    return {
      publish: (event, ...context) =>
        isLocal(publisher, this.bus)
          ? this.receive([event], true)
          : this.send([event], ([copy]) => publisher.publish(copy, ...context)),
      // An aggregate empties its array as soon as this returns.
      publishAll: (events, ...context) =>
        isLocal(publisher, this.bus)
          ? events.map((event) => this.receive([event], true))
          : alsoIterable(this.send([...events], (copies) => publishAll(copies, context))),
    };
  }

  private send(events: unknown[], publish: (events: unknown[]) => unknown): unknown {
    const { encrypter, outgoing, incoming } = this;
    const waits = !outgoing.isEmpty || !incoming.isEmpty;
    if (!waits && !encrypter.willProcess(events, { search: true })) return publish(events);
    return outgoing.pass(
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

  private needsDecrypting(event: unknown, isLocal: boolean): boolean {
    const { groups, rejectsPlaintext, legacyDecrypter } = this.encrypter.codec.settings;
    let values: PersonalValue[];
    try {
      values = personalValuesIn(TEMP, event, groups);
    } catch {
      // The decryption meets the same fault, and reports it. A local event goes nowhere else, so it may pass.
      return !isLocal;
    }
    if (values.length === 0) return false;
    if (isLocal) return !values.some(isClear);
    return rejectsPlaintext || legacyDecrypter !== undefined || values.some(looksEncrypted);
  }
}

/** For a publisher with no `publishAll`, Nest returns an array. Callers may await that, or pass it to `Promise.all`. */
function alsoIterable(result: unknown): unknown {
  return isPromise(result) ? Object.assign(result, { [Symbol.iterator]: () => [result].values() }) : result;
}
