import { Logger } from '@nestjs/common';
import { defer, from, isObservable, lastValueFrom, mergeMap, type Observable } from 'rxjs';
import { type FieldEncrypter, GdprException } from '../../core';
import { applicationOf, MessageCodec, MessageLane } from '../../core/spi';
import type { Class } from '../../support/values';
import { ENVELOPES } from './envelopes';
import { requireNoClearText, withHeadersAsText } from './kafka';
import { mapInOrder } from './streams';

/** A client's method, with all arguments but the data filled in. */
export type Dispatch = (data: unknown) => Observable<unknown>;

export type ClientKind = 'kafka' | 'grpc' | 'other';

interface Types {
  readonly type?: Class;
  readonly replyType?: Class;
}

/** All that one protected client sends, in order, and the replies to it. */
export class Messaging {
  private readonly lane: MessageLane;
  private readonly codec: MessageCodec;

  constructor(
    encrypter: FieldEncrypter,
    private readonly kind: ClientKind,
  ) {
    this.lane = new MessageLane(applicationOf(encrypter, 'protectClientProxy'));
    this.codec = new MessageCodec(encrypter, kind === 'grpc' ? [] : ENVELOPES);
  }

  /** Each subscription sends the data, as with Nest's own `send`. With gRPC, the data may be a stream. */
  request(dispatch: Dispatch, data: unknown, { type, replyType }: Types): Observable<unknown> {
    // The subscriber hears of a failure, so the lane need not report it.
    const encrypt = (message: unknown): Promise<unknown> =>
      this.lane.pass({
        count: 1,
        convert: () => this.encrypt(message, type),
        handOver: (copy) => copy,
        onFailure: () => undefined,
      });
    const replies =
      this.kind === 'grpc' && isObservable(data)
        ? dispatch(data.pipe(mapInOrder(encrypt)))
        : defer(() => encrypt(data)).pipe(mergeMap(dispatch));
    return replies.pipe(mapInOrder((reply) => this.decrypt(reply, replyType)));
  }

  /** The event is sent whether or not anyone subscribes, as with Nest's own `emit`. */
  emit(dispatch: Dispatch, data: unknown, { type }: Types): Observable<unknown> {
    const emitted = this.lane.pass({
      count: 1,
      convert: () => this.encrypt(data, type),
      handOver: (copy) => lastValueFrom(dispatch(copy), { defaultValue: undefined }),
      onFailure: logUnsent,
    });
    return from(emitted);
  }

  settled(): Promise<void> {
    return this.lane.settled();
  }

  private async encrypt(data: unknown, type: Class | undefined): Promise<unknown> {
    const copy = await this.codec.encrypt(data, type);
    if (this.kind !== 'kafka') return copy;
    requireNoClearText(this.codec, copy, type !== undefined);
    return withHeadersAsText(copy);
  }

  private async decrypt(reply: unknown, type: Class | undefined): Promise<unknown> {
    const fix =
      this.kind === 'grpc'
        ? 'Pass protectClientProxy() a typesOf that gives a replyType for this method.'
        : 'Pass { replyType } to send(), or typesOf to protectClientProxy().';
    return this.codec.withClass(await this.codec.decrypt(reply, { type }, fix), type);
  }
}

function logUnsent(error: unknown): void {
  if (error instanceof GdprException)
    new Logger('GdprClientProxy').error(`An event was not sent. ${error.message}`);
}
