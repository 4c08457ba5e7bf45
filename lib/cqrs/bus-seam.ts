import { ConfigurationException, ErrorCode } from '../core';
import { classOf, isObject } from '../support/values';

export interface Publisher {
  publish(event: unknown, ...context: unknown[]): unknown;
  publishAll?(events: unknown[], ...context: unknown[]): unknown;
}

/** The members of `EventBus` that are relied on. */
export interface Bus {
  _publisher: Publisher;
  readonly subject$: { next(event: unknown): void };
  useDefaultPublisher(this: object): void;
  publish(event: unknown): unknown;
  publishAll(events: unknown[]): unknown;
}

/** By shape, so that it holds for whichever copy of @nestjs/cqrs the application has. */
export function isEventBus(value: unknown): value is object {
  return isObject(value) && 'registerSagas' in value && 'publishAll' in value && 'subject$' in value;
}

/** Tells Nest's own publisher, as long as it leads to this bus's handlers and nowhere else. */
export function localPublisherTest(bus: Bus): (publisher: Publisher) => boolean {
  // A bundler may rename its class, so the bus is asked to make one.
  const sample = { subject$: bus.subject$, _publisher: {} };
  bus.useDefaultPublisher.call(sample);
  const type = classOf(sample._publisher);
  return (publisher) => classOf(publisher) === type && Reflect.get(publisher, 'subject$') === bus.subject$;
}

/**
 * Puts `wrap(publisher)` between the bus and its publisher, now and after each assignment, and `receive` before
 * its handlers. Returns the way to the handlers.
 */
export function enterBus(
  bus: Bus,
  wrap: (publisher: Publisher) => Publisher,
  receive: (event: unknown) => void,
): (event: unknown) => void {
  checkSeam(bus);
  let given = bus._publisher;
  let wrapped = wrap(given);
  const set = (publisher: Publisher): void => {
    given = publisher;
    wrapped = wrap(publisher);
  };
  Object.defineProperty(bus, '_publisher', { get: () => wrapped, set });
  Object.defineProperty(bus, 'publisher', { get: () => given, set, configurable: true });
  const { subject$ } = bus;
  const toHandlers = subject$.next.bind(subject$);
  subject$.next = receive;
  return toHandlers;
}

/** Throws unless the bus has the parts that are replaced, and its publisher and subject are wired as expected. */
function checkSeam(bus: Bus): void {
  const heard: unknown[] = [];
  const standIn = Object.create(bus, {
    _publisher: { writable: true },
    subject$: { value: { next: (event: unknown) => heard.push(event) } },
  }) as Bus;
  // No event is published on the bus itself, where a tracer or a subclass would take it for a real one.
  bus.useDefaultPublisher?.call(standIn);
  standIn._publisher?.publish('trial');
  const isWired = heard.includes('trial') && Reflect.get(standIn, 'publisher') === standIn._publisher;
  if (isWired && Object.hasOwn(bus, '_publisher') && typeof bus.subject$.next === 'function') return;
  throw new ConfigurationException(
    ErrorCode.UnsupportedFramework,
    'This EventBus is not as expected, so events cannot be protected. Use @nestjs/cqrs 11 or 12.',
  );
}
