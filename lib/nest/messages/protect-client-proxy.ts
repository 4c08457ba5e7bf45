import type { Observable } from 'rxjs';
import type { FieldEncrypter } from '../../core';
import { rejectUnknownOptions } from '../../core/spi';
import { markProtected } from '../../support/protection-marks';
import type { Class, Properties } from '../../support/values';
import { allowedMethodsIn, withKnownMethodsOnly, withMembers } from './known-methods';
import { type ClientKind, Messaging } from './messaging';

/** The `ClientProxy` of @nestjs/microservices. */
export interface ClientProxyLike {
  send(pattern: never, data: never): unknown;
  emit(pattern: never, data: never): unknown;
  close(): unknown;
}

/** The `ClientGrpc` of @nestjs/microservices. */
export interface ClientGrpcLike {
  getService(name: string): object;
}

/** The classes of one message and its reply, which JSON does not carry. */
export interface MessageTypes {
  /** The class of the data, if that is a plain object. */
  type?: Class;
  /** The class of the reply, or of its members. A reply that holds ciphertext needs it. */
  replyType?: Class;
}

/** Options of {@link protectClientProxy}. */
export interface ProtectClientOptions {
  /** The classes for a pattern, so that callers need not name them. With gRPC, the pattern is `{ service, rpc }`. */
  typesOf?: (pattern: unknown) => MessageTypes | undefined;
  /** More methods to let through, such as those of your own subclass. What they `emit` or `send` is encrypted. */
  allow?: readonly string[];
}

/** What a protected client's methods take besides. */
export interface ProtectedMessaging {
  send<Reply = unknown>(pattern: unknown, data: unknown, types: MessageTypes): Observable<Reply>;
  emit<Result = unknown>(pattern: unknown, data: unknown, types: MessageTypes): Observable<Result>;
}

type Method = (...args: unknown[]) => Observable<unknown>;

/** The methods of Nest's clients that send no data. `unwrap` is the stated way round all that a client does. */
const HARMLESS = [
  'connect',
  'on',
  'unwrap',
  'setOnDispatchHook',
  'subscribeToResponseOf',
  'commitOffsets',
  'getConsumerAssignments',
  'getRequestPattern',
  'getResponsePattern',
  'getReplyPattern',
];
const HARMLESS_ON_PRODUCER = ['connect', 'disconnect', 'on', 'isIdempotent', 'logger'];

/** A client whose `emit` and `send` encrypt a copy of the data, in order, and whose replies are decrypted. */
export function protectClientProxy<Client extends ClientProxyLike>(
  client: Client,
  encrypter: FieldEncrypter,
  options?: ProtectClientOptions,
): Client & ProtectedMessaging;
/** A gRPC client whose services encrypt their requests and decrypt their replies, streams included. */
export function protectClientProxy<Client extends ClientGrpcLike>(
  client: Client,
  encrypter: FieldEncrypter,
  options?: ProtectClientOptions,
): Client;
export function protectClientProxy(
  client: object,
  encrypter: FieldEncrypter,
  options: ProtectClientOptions = {},
): object {
  const messaging = new Messaging(encrypter, kindOf(client));
  rejectUnknownOptions('protectClientProxy', options, ['typesOf', 'allow']);
  const allowed = allowedMethodsIn(options);
  const methods = protectedMethodsOf(client as Record<string, Method>, messaging, options);
  const encrypting = withMembers(client, {
    ...methods,
    get producer(): unknown {
      return guardedProducerOf(client);
    },
  });
  const known = [...Object.keys(methods), ...HARMLESS, ...allowed];
  const fix = 'Use emit, send or getService. If the method is safe, name it in the option allow.';
  return markProtected(withKnownMethodsOnly(encrypting, known, 'A protected client', fix), client);
}

function kindOf(client: object): ClientKind {
  if ('getService' in client) return 'grpc';
  return 'emitBatch' in client ? 'kafka' : 'other';
}

function protectedMethodsOf(
  client: Record<string, Method>,
  messaging: Messaging,
  { typesOf }: ProtectClientOptions,
): Properties {
  const sending =
    (name: string, way: 'request' | 'emit') =>
    (pattern: unknown, data: unknown, given?: MessageTypes): Observable<unknown> =>
      messaging[way]((copy) => client[name](pattern, copy), data, { ...typesOf?.(pattern), ...given });

  const calling = (service: string, name: string, call: Method): Method => {
    // A service has each method under two names, and Nest's own patterns use the one with a capital.
    const pattern = { service, rpc: name[0].toUpperCase() + name.slice(1) };
    return (data, ...metadataAndOptions) =>
      messaging.request((copy) => call(copy, ...metadataAndOptions), data, { ...typesOf?.(pattern) });
  };

  return {
    send: sending('send', 'request'),
    emit: sending('emit', 'emit'),
    emitBatch: sending('emitBatch', 'emit'),
    getService(service: string): object {
      const methods = Object.entries(client.getService(service)) as [string, Method][];
      return Object.fromEntries(methods.map(([name, call]) => [name, calling(service, name, call)]));
    },
    async close(): Promise<unknown> {
      await messaging.settled();
      return client.close();
    },
  };
}

/** Kafka's producer takes only text and bytes, in which nothing can be encrypted. */
function guardedProducerOf(client: object): unknown {
  const { producer } = client as { producer?: object };
  const fix = 'Use emit or emitBatch of the client.';
  return (
    producer && withKnownMethodsOnly(producer, HARMLESS_ON_PRODUCER, "A protected client's producer", fix)
  );
}
