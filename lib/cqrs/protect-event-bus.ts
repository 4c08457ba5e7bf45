import { type FieldEncrypter, KeyService } from '../core';
import { invalidOption, MessageCodec } from '../core/spi';
import { processWide } from '../support/process-wide';
import { BusProtection } from './bus-protection';
import type { Bus } from './bus-seam';
import type { EventProtectionOptions } from './event-options';
import { SubjectErasedEvent } from './subject-erased.event';

/** The `EventBus` of @nestjs/cqrs. */
export interface EventBusLike {
  publishAll(events: never[]): unknown;
}

const protections = processWide('event-buses', () => new WeakMap<object, BusProtection>());

/** Returns a function that stops the bus from hearing of erasures. */
export function protectEventBus(
  bus: object,
  encrypter: FieldEncrypter,
  options: EventProtectionOptions = {},
): () => void {
  if (protections.has(bus)) return () => undefined;
  const protection = new BusProtection(bus as Bus, encrypter, options);
  protections.set(bus, protection);
  return new KeyService(encrypter.engine).onErased((notice) =>
    protection.receive([new SubjectErasedEvent(notice)], true),
  );
}

/**
 * Gives stored or received events, still encrypted, to the handlers and sagas and not to the publisher. It rejects
 * if they cannot be decrypted, so a message source can acknowledge afterwards.
 */
export async function deliverEvents(bus: EventBusLike, events: Iterable<object>): Promise<void> {
  await protectionOf(bus).receive([...events], false);
}

/** Resolves once no event waits for a key or for the publisher. Use it after `commit()`, which cannot be awaited. */
export async function drainEvents(bus: EventBusLike): Promise<void> {
  await protectionOf(bus).drain();
}

/** Decrypts copies of an aggregate's events, with all keys fetched together, and applies them as its history. */
export async function loadAggregate<Event, Aggregate extends { loadFromHistory(history: Event[]): void }>(
  aggregate: Aggregate,
  history: Iterable<Event>,
  encrypter: FieldEncrypter,
): Promise<Aggregate> {
  aggregate.loadFromHistory(await new MessageCodec(encrypter).decryptAll([...history]));
  return aggregate;
}

function protectionOf(bus: EventBusLike): BusProtection {
  const protection = protections.get(bus);
  if (protection) return protection;
  throw invalidOption(
    'This EventBus is not protected. Import GdprModule.forRoot(), and let the application start.',
  );
}
