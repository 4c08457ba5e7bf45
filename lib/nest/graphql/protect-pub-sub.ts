import { Logger } from '@nestjs/common';
import { type FieldEncrypter, GdprException } from '../../core';
import {
  applicationOf,
  type Envelope,
  MessageCodec,
  MessageLane,
  rejectUnknownOptions,
} from '../../core/spi';
import { markProtected } from '../../support/protection-marks';
import { type Class, isPlainObject } from '../../support/values';
import { payloadIn } from '../messages/envelopes';
import { allowedMethodsIn, withKnownMethodsOnly, withMembers } from '../messages/known-methods';
import { mapAsyncIterable } from '../messages/streams';

/** A `PubSub` of graphql-subscriptions, or one that is built on a broker. */
export interface PubSubLike {
  publish(trigger: never, payload: never): unknown;
  subscribe(trigger: never, onMessage: never, options: never): unknown;
}

/** What JSON does not say about the events of one trigger. */
export interface EventTypes {
  /** The class of the payload, or of what `property` holds. */
  type: Class;
  /** The property of the payload that holds the data, as `personAdded` does in `{ personAdded: person }`. */
  property?: string;
}

/** Options of {@link protectPubSub}. */
export interface ProtectPubSubOptions {
  /** A PubSub that sends its events through a broker needs it, because they come back as plain objects. */
  typesOf?: (trigger: string) => EventTypes | undefined;
  /** More methods to let through. What they `publish` is encrypted. */
  allow?: readonly string[];
}

type Listener = (payload: unknown) => unknown;

interface PubSub {
  publish(trigger: string, payload: unknown, ...rest: unknown[]): unknown;
  subscribe(trigger: string, listener: Listener, ...rest: unknown[]): unknown;
  asyncIterator(...args: unknown[]): AsyncIterable<unknown>;
  asyncIterableIterator(...args: unknown[]): AsyncIterable<unknown>;
  close(): unknown;
}

interface Received {
  readonly trigger: string;
  readonly payload: unknown;
}

const FIX = 'Pass protectPubSub() a typesOf that names the class for this trigger.';

/** A PubSub that encrypts what is published, in order, and gives its subscribers clear instances. */
export function protectPubSub<T extends PubSubLike>(
  pubSub: T,
  encrypter: FieldEncrypter,
  options: ProtectPubSubOptions = {},
): T {
  rejectUnknownOptions('protectPubSub', options, ['typesOf', 'allow']);
  const methods = protectedMethodsOf(pubSub as unknown as PubSub, encrypter, options);
  const known = [...Object.keys(methods), 'unsubscribe', ...allowedMethodsIn(options)];
  const fix = 'Use publish. If the method is safe, name it in the option allow.';
  const encrypting = withMembers(pubSub, { ...methods });
  return markProtected(withKnownMethodsOnly(encrypting, known, 'A protected PubSub', fix), pubSub);
}

function protectedMethodsOf(
  pubSub: PubSub,
  encrypter: FieldEncrypter,
  { typesOf }: ProtectPubSubOptions,
): PubSub {
  const application = applicationOf(encrypter, 'protectPubSub');
  const outgoing = new MessageLane(application);
  const codecFor = ({ property }: Partial<EventTypes>): MessageCodec =>
    new MessageCodec(encrypter, property === undefined ? [] : [envelopeAround(property)]);

  const decrypt = ({ trigger, payload }: Received): Promise<unknown> => {
    const types: Partial<EventTypes> = { ...typesOf?.(trigger) };
    return codecFor(types).decryptPayloads(payload, types.type, FIX);
  };

  // An iterator subscribes through the object that it was asked from. It decrypts late, and fails where it is read.
  const withTriggers = withMembers(pubSub, {
    subscribe: (trigger: string, listener: Listener, ...rest: unknown[]) =>
      pubSub.subscribe(trigger, (payload) => listener({ trigger, payload }), ...rest),
  });
  const decrypting = (events: AsyncIterable<unknown>): AsyncIterable<unknown> =>
    mapAsyncIterable(events, (received) => decrypt(received as Received));

  return {
    publish(trigger, payload, ...rest): Promise<unknown> {
      const types: Partial<EventTypes> = { ...typesOf?.(trigger) };
      return outgoing.pass({
        count: 1,
        convert: () => codecFor(types).encrypt(payload, types.type),
        handOver: (copy) => pubSub.publish(trigger, copy, ...rest),
        onFailure: (error) => logLost('published', error),
      });
    },
    subscribe(trigger, listener, ...rest): unknown {
      const incoming = new MessageLane(application);
      const receive = (payload: unknown): void =>
        void incoming.pass({
          count: 1,
          convert: () => decrypt({ trigger, payload }),
          handOver: listener,
          onFailure: (error) => logLost('delivered', error),
        });
      return pubSub.subscribe(trigger, receive, ...rest);
    },
    asyncIterator: (...args) => decrypting(withTriggers.asyncIterator(...args)),
    asyncIterableIterator: (...args) => decrypting(withTriggers.asyncIterableIterator(...args)),
    async close(): Promise<unknown> {
      await outgoing.settled();
      return pubSub.close();
    },
  };
}

function envelopeAround(property: string): Envelope {
  return (payload) =>
    isPlainObject(payload) && property in payload ? payloadIn(payload, property) : undefined;
}

function logLost(step: string, error: unknown): void {
  const cause = error instanceof GdprException ? error.message : 'The PubSub or a subscriber threw.';
  new Logger('GdprPubSub').error(`An event was not ${step}. ${cause}`);
}
