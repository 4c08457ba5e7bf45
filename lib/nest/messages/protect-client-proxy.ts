import { Logger } from '@nestjs/common';
import { concatMap, defer, from, lastValueFrom, mergeMap, type Observable, of } from 'rxjs';
import { GdprException } from '../../core/exceptions';
import { FieldEncrypter } from '../../core/field-encrypter';
import type { Class } from '../../core/objects';
import { invalidOption, rejectUnknownOptions } from '../../core/options';
import { OrderedQueue } from '../../core/ordered-queue';
import { copyGraph } from '../../core/walk/copy';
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

class Messaging {
  private readonly queue = new OrderedQueue();
  private readonly emitting = new Set<Promise<unknown>>();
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
      const settled = emitted.catch(logUnsent).finally(() => this.emitting.delete(settled));
      this.emitting.add(settled);
      return from(emitted);
    };
  }

  async close(): Promise<unknown> {
    await Promise.all(this.emitting);
    return this.client.close();
  }

  private async encrypted(data: unknown, type: Class | undefined): Promise<unknown> {
    const copy = await copyGraph(data, type !== undefined);
    // RmqRecord, NatsRecord and MqttRecord carry the message in `data`.
    const isRecord = type && /^(Rmq|Nats|Mqtt)Record$/.test((Object(copy) as object).constructor?.name);
    await this.encrypter.encrypt(isRecord ? (copy as { data: unknown }).data : copy, { type, search: true });
    return copy;
  }
}

function logUnsent(error: unknown): void {
  if (error instanceof GdprException)
    new Logger('GdprClientProxy').error(`An event was not sent. ${error.message}`);
}
