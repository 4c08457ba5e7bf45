import type { Envelope } from '../../core/spi';
import { isObject, isPlainObject, type Properties } from '../../support/values';

const KAFKA_RECORD = ['key', 'value', 'headers', 'partition', 'timestamp'];
const SERVER_SENT_EVENT = ['type', 'id', 'retry', 'comment', 'data'];

/** `RmqRecord`, `NatsRecord` and `MqttRecord`. They are told by their shape, since a bundler may rename their classes. */
const transportRecord: Envelope = (message) =>
  !isPlainObject(message) && ['data,options', 'data,headers'].includes(Object.keys(message).sort().join())
    ? payloadIn(message, 'data')
    : undefined;

const kafkaRecord: Envelope = (message, isDeclared) =>
  isKafkaRecord(message) && !Object.keys(message).some(isDeclared)
    ? { ...payloadIn(message, 'value'), takesSerialized: true }
    : undefined;

/** What `emitBatch` takes. Each of its messages is a record, or is itself the payload. */
const kafkaBatch: Envelope = (batch, isDeclared) => {
  if (!isKafkaBatch(batch) || Object.keys(batch).some(isDeclared)) return undefined;
  const records = batch.messages.map((message) =>
    isObject(message) ? kafkaRecord(message, isDeclared) : undefined,
  );
  return {
    takesSerialized: true,
    payloads: batch.messages.map((message, at) => (records[at] ? records[at].payloads[0] : message)),
    repack: (payloads) =>
      copyWith(batch, { messages: payloads.map((payload, at) => records[at]?.repack([payload]) ?? payload) }),
  };
};

/** The envelopes of @nestjs/microservices. */
export const ENVELOPES: readonly Envelope[] = [transportRecord, kafkaBatch, kafkaRecord];

/** A gateway's `WsResponse`. */
export const socketEvent: Envelope = (message, isDeclared) =>
  'event' in message && 'data' in message && !isDeclared('data') ? payloadIn(message, 'data') : undefined;

export const serverSentEvent: Envelope = (message) =>
  'data' in message ? payloadIn(message, 'data') : undefined;

/** The global `MessageEvent` keeps its data behind a getter, where no search looks. This gives what Nest will read. */
export function withVisibleData(event: object): object {
  if (!('data' in event) || Object.hasOwn(event, 'data')) return event;
  const present = SERVER_SENT_EVENT.filter((name) => name in event);
  return { ...event, ...Object.fromEntries(present.map((name) => [name, (event as Properties)[name]])) };
}

/** As Nest tells a record from a bare value: by its properties, whatever its class. */
export function isKafkaRecord(message: unknown): message is Properties {
  return (
    isObject(message) &&
    ('key' in message || 'value' in message) &&
    Object.keys(message).every((name) => KAFKA_RECORD.includes(name))
  );
}

export function isKafkaBatch(batch: unknown): batch is { messages: unknown[] } {
  return (
    isObject(batch) &&
    Array.isArray((batch as Properties).messages) &&
    Object.keys(batch).every((name) => name === 'messages' || KAFKA_RECORD.includes(name))
  );
}

/** The message with one of its properties as the payload. */
export function payloadIn(message: object, property: string): NonNullable<ReturnType<Envelope>> {
  return {
    payloads: [(message as Properties)[property]],
    repack: ([payload]) => copyWith(message, { [property]: payload }),
  };
}

/** It keeps the class, by which Nest tells its own records. */
export function copyWith<T extends object>(message: T, changes: Properties): T {
  const descriptors = Object.getOwnPropertyDescriptors({ ...message, ...changes });
  return Object.create(Object.getPrototypeOf(message) as object | null, descriptors) as T;
}
