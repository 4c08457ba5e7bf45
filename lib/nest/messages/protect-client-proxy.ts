import { Logger } from '@nestjs/common';
import { concatMap, defer, from, lastValueFrom, mergeMap, type Observable, of } from 'rxjs';
import { FieldEncrypter, GdprException } from '../../core';
import { requireClasses } from '../../core/messages/lookalikes';
import { OrderedQueue } from '../../core/messages/ordered-queue';
import { copyGraph } from '../../core/objects/walk/copy';
import { typeHintOf } from '../../core/schema/class-transformer';
import { TEMP } from '../../core/schema/schema';
import { invalidOption, rejectUnknownOptions } from '../../core/spi';
import { type Class, isObject, isPlainObject, type Properties, typeNameOf } from '../../support/values';
import { asInstances, decryptIncoming, needsInstances } from './incoming';

/** The `ClientProxy` of @nestjs/microservices. */
export interface ClientProxyLike {
  send(pattern: never, data: never): unknown;
  emit(pattern: never, data: never): unknown;
  close(): unknown;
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
  /** The classes for a pattern, so that callers need not name them. */
  typesOf?: (pattern: unknown) => MessageTypes | undefined;
}

/** What a protected client's methods take besides. */
export interface ProtectedMessaging {
  send<Reply = unknown>(pattern: unknown, data: unknown, types: MessageTypes): Observable<Reply>;
  emit<Result = unknown>(pattern: unknown, data: unknown, types: MessageTypes): Observable<Result>;
}

type Send = (pattern: unknown, data: unknown) => Observable<unknown>;

/** A client whose `emit` and `send` encrypt a copy of the data, in order, and whose replies are decrypted. */
export function protectClientProxy<Client extends ClientProxyLike>(
  client: Client,
  encrypter: FieldEncrypter,
  options: ProtectClientOptions = {},
): Client & ProtectedMessaging {
  if (!(encrypter instanceof FieldEncrypter))
    throw invalidOption('protectClientProxy needs a FieldEncrypter.');
  rejectUnknownOptions('protectClientProxy', options, ['typesOf']);
  const messaging = new Messaging(client, encrypter, options);
  return new Proxy(client, {
    get(target, name): unknown {
      const owner = name === 'send' || name === 'emit' || name === 'close' ? messaging : target;
      const member: unknown = Reflect.get(owner, name);
      // Kafka's client has emitBatch, which would otherwise pass clear data.
      if (name === 'emitBatch' && member) return messaging.emitter(name);
      return typeof member === 'function' && owner === messaging ? member.bind(owner) : member;
    },
  }) as Client & ProtectedMessaging;
}

const KAFKA_ENVELOPE = ['key', 'value', 'headers', 'partition', 'timestamp', 'messages'];

const emits = new WeakMap<FieldEncrypter, Set<Promise<unknown>>>();

/** @internal The events on their way. Nest closes the client inside the wrapper, so shutdown must wait for these. */
export function emittingWith(encrypter: FieldEncrypter): Set<Promise<unknown>> {
  const emitting = emits.get(encrypter) ?? new Set();
  emits.set(encrypter, emitting);
  return emitting;
}

class Messaging {
  private readonly queue = new OrderedQueue();
  readonly emit = this.emitter('emit');

  constructor(
    private readonly client: ClientProxyLike,
    private readonly encrypter: FieldEncrypter,
    private readonly options: ProtectClientOptions,
  ) {}

  /** Cold, as Nest's is: each subscription sends. */
  send(pattern: unknown, data: unknown, given?: MessageTypes): Observable<unknown> {
    const { type, replyType } = { ...this.options.typesOf?.(pattern), ...given };
    const fix = 'Pass { replyType } to send(), or typesOf to protectClientProxy().';
    return defer(() => this.queue.add(this.encrypted(data, type), (copy) => copy)).pipe(
      mergeMap((copy) => (this.client.send as Send)(pattern, copy)),
      concatMap((reply) => decryptIncoming(this.encrypter, reply, { type: replyType }, fix)),
      mergeMap((reply) =>
        of(replyType && needsInstances(reply, replyType) ? asInstances(reply, replyType) : reply),
      ),
    );
  }

  /** Hot, as Nest's is: it sends whether or not anyone subscribes. */
  emitter(method: string): (pattern: unknown, data: unknown, given?: MessageTypes) => Observable<unknown> {
    return (pattern, data, given) => {
      const { type } = { ...this.options.typesOf?.(pattern), ...given };
      const emit = Reflect.get(this.client, method) as Send;
      const emitted = this.queue.add(this.encrypted(data, type), (copy) =>
        lastValueFrom(emit.call(this.client, pattern, copy), { defaultValue: undefined }),
      );
      const emitting = emittingWith(this.encrypter);
      const settled = emitted.catch(logUnsent).finally(() => emitting.delete(settled));
      emitting.add(settled);
      return from(emitted);
    };
  }

  async close(): Promise<unknown> {
    await Promise.all(emittingWith(this.encrypter));
    return this.client.close();
  }

  private async encrypted(data: unknown, type: Class | undefined): Promise<unknown> {
    const copy = await copyGraph(TEMP, data, type !== undefined);
    const target = type ? messagesIn(copy, type) : copy;
    requireClasses(target, type, type !== undefined, 'A message');
    await this.encrypter.encrypt(target, { type, search: true });
    // Headers and keys may hold instances too.
    return target === copy ? copy : this.encrypter.encrypt(copy, { search: true });
  }
}

/** What `type` is the class of: the data itself, or what a transport's own envelope carries. */
function messagesIn(data: unknown, type: Class): unknown {
  if (!isObject(data)) return data;
  if (/^(Rmq|Nats|Mqtt)Record$/.test(typeNameOf(data))) return (data as Properties).data;
  const isOwn = (name: string): boolean =>
    typeHintOf(type, name) !== undefined ||
    Boolean(TEMP.planOf(type)?.properties.some(({ property }) => property === name));
  if (!isPlainObject(data) || Object.keys(data).some((name) => !KAFKA_ENVELOPE.includes(name) || isOwn(name)))
    return data;
  if (Array.isArray(data.messages)) return data.messages.map((message) => messagesIn(message, type));
  return isObject(data.value) ? data.value : data;
}

function logUnsent(error: unknown): void {
  if (error instanceof GdprException)
    new Logger('GdprClientProxy').error(`An event was not sent. ${error.message}`);
}
