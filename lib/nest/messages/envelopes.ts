import type { Envelope } from '../../core/spi';
import { isObject, isPlainObject, type Properties } from '../../support/values';

const KAFKA_PROPERTIES = ['key', 'value', 'headers', 'partition', 'timestamp', 'messages'];

/** `RmqRecord`, `NatsRecord` and `MqttRecord`. They are told by their shape, since a bundler may rename their classes. */
const transportRecord: Envelope = (message) => {
  if (
    isPlainObject(message) ||
    !['data,options', 'data,headers'].includes(Object.keys(message).sort().join())
  )
    return undefined;
  return { payloads: [(message as Properties).data], repack: ([data]) => Object.assign(message, { data }) };
};

const kafkaRecord: Envelope = (message, isDeclared) => {
  if (!isKafkaShaped(message, isDeclared) || !isObject(message.value)) return undefined;
  return { payloads: [message.value], repack: ([value]) => ({ ...message, value }) };
};

/** What `emitBatch` takes. Each of its messages is a record, or is itself the payload. */
const kafkaBatch: Envelope = (batch, isDeclared) => {
  if (!isKafkaShaped(batch, isDeclared) || !Array.isArray(batch.messages)) return undefined;
  const records = batch.messages.map((message: object) => kafkaRecord(message, isDeclared));
  return {
    payloads: batch.messages.map((message: unknown, at) => records[at]?.payloads[0] ?? message),
    repack: (payloads) => ({
      ...batch,
      messages: payloads.map((payload, at) => records[at]?.repack([payload]) ?? payload),
    }),
  };
};

/** The envelopes of @nestjs/microservices. */
export const ENVELOPES: readonly Envelope[] = [transportRecord, kafkaBatch, kafkaRecord];

function isKafkaShaped(message: unknown, isDeclared: (property: string) => boolean): message is Properties {
  return (
    isPlainObject(message) &&
    Object.keys(message).every((name) => KAFKA_PROPERTIES.includes(name) && !isDeclared(name))
  );
}
