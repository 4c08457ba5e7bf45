import type { MessageCodec } from '../../core/spi';
import { isObject, isTextOrBytes, type Properties } from '../../support/values';
import { copyWith, isKafkaBatch, isKafkaRecord } from './envelopes';

/** Kafka takes only text and bytes as headers, so an object goes as JSON, which Nest parses on the other side. */
export function withHeadersAsText(message: unknown): unknown {
  if (isKafkaBatch(message)) return copyWith(message, { messages: message.messages.map(withHeadersAsText) });
  if (!isKafkaRecord(message) || !isObject(message.headers)) return message;
  const headers = Object.entries(message.headers).map(([name, value]): [string, unknown] => [
    name,
    Array.isArray(value) ? value.map(headerText) : headerText(value),
  ]);
  return copyWith(message, { headers: Object.fromEntries(headers) });
}

/** Throws if a key or a header is already JSON with clear data, or if a `toString` that Nest will call gives such. */
export function requireNoClearText(codec: MessageCodec, message: unknown, isExpected: boolean): void {
  if (isKafkaBatch(message))
    return message.messages.forEach((record) => requireNoClearText(codec, record, isExpected));
  const { key, value, headers }: Properties = isKafkaRecord(message) ? message : { value: message };
  const headerValues: unknown[] = isObject(headers) ? Object.values(headers).flat() : [];
  for (const part of [key, isTextOrBytes(value) ? undefined : value, ...headerValues]) {
    const text = isTextOrBytes(part) ? part : ownTextOf(part);
    if (text) codec.requireNoSerializedInstance(text, isExpected, 'A part of a Kafka record');
  }
}

function headerText(value: unknown): unknown {
  return isObject(value) && !isTextOrBytes(value) ? JSON.stringify(value) : value;
}

function ownTextOf(value: unknown): string | undefined {
  if (!isObject(value) || Array.isArray(value)) return undefined;
  return (value as { toString?: () => string }).toString?.();
}
