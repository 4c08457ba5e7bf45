import { Logger, type NestInterceptor } from '@nestjs/common';
import { Observable } from 'rxjs';
import { GdprException } from '../../core';
import { applicationOf, MessageLane } from '../../core/spi';
import { isObject, isTextOrBytes } from '../../support/values';
import { type Protector, protectWithAll } from '../enhancers/protector';

/** Nest sends a failure under this name, with the message that the client itself sent as its cause. */
export const FAILURE_EVENT = 'exception';
const WHAT = 'A push to a socket';

/** The pushes that each connected socket belongs to. */
export const pushesOf = new WeakMap<object, Pushes>();

/** All that one server or namespace sends to its sockets, in order. */
export class Pushes {
  private readonly protectors = new Set<Protector>();
  private readonly global = new Set<Protector>();
  private readonly lane: MessageLane;
  /** While Nest sends a handler's reply, the protectors that this has passed already. */
  private passedByReply: readonly Protector[] | undefined;

  constructor(private readonly first: Protector) {
    this.lane = new MessageLane(applicationOf(first.encrypter, 'GdprModule'));
  }

  /** Whether Nest is sending a reply that has passed all the interceptors which apply to it. */
  get isProtectedReply(): boolean {
    return this.dueProtectors().length === 0;
  }

  /** Gateways share a server. Nothing says which of them pushes, so the interceptors of each hold for all. */
  add(protector: Protector, isGlobal: boolean): void {
    this.protectors.add(protector);
    if (isGlobal) this.global.add(protector);
  }

  /** Gives `send` the protected message: at once if nothing in it is personal and nothing waits, or else in its turn. */
  push(message: unknown, send: (message: unknown) => void): Promise<void> | undefined {
    const protectors = this.dueProtectors();
    const parts: unknown[] = Array.isArray(message) ? message : [message];
    const isHarmless =
      parts[0] === FAILURE_EVENT ? !this.holdsInstances(message) : !this.mayBePersonal(parts);
    if (protectors.length === 0 || isHarmless) return this.inTurn(() => send(message));
    const convert = async (): Promise<unknown> => {
      for (const text of parts.filter(isTextOrBytes)) this.requireNothingClearIn(text);
      return protectWithAll(protectors, message, () => ({ what: WHAT }));
    };
    return this.lane.pass({ count: 1, convert, handOver: send, onFailure: logUnsent });
  }

  /** For what needs no protection, and must only not overtake. */
  inTurn(send: () => void): Promise<void> | undefined {
    if (this.lane.isEmpty) return void send();
    return this.lane.pass({
      count: 1,
      convert: () => Promise.resolve(),
      handOver: send,
      onFailure: logUnsent,
    });
  }

  requireNothingClearIn(text: string | Uint8Array): void {
    // A global interceptor says nothing of what this gateway sends.
    const isExpected = this.protectors.size > this.global.size;
    this.first.codec.requireNoSerializedInstance(text, isExpected, WHAT);
  }

  /** The outermost interceptor of a handler. Nest's adapters send each reply before `next` returns. */
  markingReplies(passed: readonly Protector[]): NestInterceptor {
    return {
      intercept: (_context, next) =>
        new Observable((subscriber) =>
          next.handle().subscribe({
            next: (reply) => this.whileReplying(passed, () => subscriber.next(reply)),
            error: (error) => subscriber.error(error),
            complete: () => subscriber.complete(),
          }),
        ),
    };
  }

  private whileReplying(passed: readonly Protector[], send: () => void): void {
    this.passedByReply = passed;
    try {
      send();
    } finally {
      this.passedByReply = undefined;
    }
  }

  /** A reply has had its own interceptors. Nest 11 leaves the global ones out of those. */
  private dueProtectors(): Protector[] {
    const { passedByReply } = this;
    return passedByReply
      ? [...this.global].filter((one) => !passedByReply.includes(one))
      : [...this.protectors];
  }

  private holdsInstances(message: unknown): boolean {
    return this.first.encrypter.willProcess(message, { search: true });
  }

  private mayBePersonal(parts: unknown[]): boolean {
    return parts.some((part) => this.first.codec.mayBePersonal(part));
  }
}

export function logUnsent(error: unknown): void {
  const cause = error instanceof GdprException ? error.message : 'It could not be written.';
  new Logger('GdprGateway').error(`A push was not sent. ${cause}`);
}

/** For the chain of a gateway's handler, whose first argument is the socket. */
export function replyMarkersFor(firstArgument: unknown, passed: readonly Protector[]): NestInterceptor[] {
  const pushes = isObject(firstArgument) ? pushesOf.get(firstArgument) : undefined;
  return pushes ? [pushes.markingReplies(passed)] : [];
}
