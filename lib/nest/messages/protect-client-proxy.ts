import { Logger } from '@nestjs/common';
import { concatMap, defer, from, lastValueFrom, map, mergeMap, type Observable } from 'rxjs';
import { type FieldEncrypter, GdprException } from '../../core';
import { applicationOf, MessageCodec, MessageLane, rejectUnknownOptions } from '../../core/spi';
import type { Class } from '../../support/values';
import { ENVELOPES } from './envelopes';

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
  const lane = new MessageLane(applicationOf(encrypter, 'protectClientProxy'));
  rejectUnknownOptions('protectClientProxy', options, ['typesOf']);
  const messaging = new Messaging(client, new MessageCodec(encrypter, ENVELOPES), lane, options);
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
  readonly emit = this.emitter('emit');

  constructor(
    private readonly client: ClientProxyLike,
    private readonly codec: MessageCodec,
    private readonly lane: MessageLane,
    private readonly options: ProtectClientOptions,
  ) {}

  /** Each subscription sends the message, as with Nest's own `send`. */
  send(pattern: unknown, data: unknown, given?: MessageTypes): Observable<unknown> {
    const { codec, lane } = this;
    const { type, replyType } = { ...this.options.typesOf?.(pattern), ...given };
    const fix = 'Pass { replyType } to send(), or typesOf to protectClientProxy().';
    const convert = (): Promise<unknown> => codec.encrypt(data, type);
    // The subscriber hears of a failure, so the lane need not report it.
    return defer(() =>
      lane.pass({ count: 1, convert, handOver: (copy) => copy, onFailure: () => undefined }),
    ).pipe(
      mergeMap((copy) => (this.client.send as Send)(pattern, copy)),
      concatMap((reply) => codec.decrypt(reply, { type: replyType }, fix)),
      map((reply) => codec.withClass(reply, replyType)),
    );
  }

  /** The event is sent whether or not anyone subscribes, as with Nest's own `emit`. */
  emitter(method: string): (pattern: unknown, data: unknown, given?: MessageTypes) => Observable<unknown> {
    return (pattern, data, given) => {
      const { type } = { ...this.options.typesOf?.(pattern), ...given };
      const emit = Reflect.get(this.client, method) as Send;
      const emitted = this.lane.pass({
        count: 1,
        convert: () => this.codec.encrypt(data, type),
        handOver: (copy) => lastValueFrom(emit.call(this.client, pattern, copy), { defaultValue: undefined }),
        onFailure: logUnsent,
      });
      return from(emitted);
    };
  }

  async close(): Promise<unknown> {
    await this.lane.settled();
    return this.client.close();
  }
}

function logUnsent(error: unknown): void {
  if (error instanceof GdprException)
    new Logger('GdprClientProxy').error(`An event was not sent. ${error.message}`);
}
