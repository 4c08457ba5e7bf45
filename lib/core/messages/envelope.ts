/** Where the payloads of one message are, and how to put them back. */
export interface Unpacked {
  readonly payloads: readonly unknown[];
  /** Whether the transport takes text for a payload that the sender has serialized already. */
  readonly takesSerialized?: boolean;
  /** The message with other payloads in the same places. */
  repack(payloads: readonly unknown[]): unknown;
}

/**
 * One way in which a transport wraps payloads, such as a Kafka record with its key and headers. It gives `undefined`
 * for a message that is not wrapped this way. It never changes the message. A payload can look like an
 * envelope, so `isDeclared` tells whether the payload's class has a property of that name.
 */
export type Envelope = (message: object, isDeclared: (property: string) => boolean) => Unpacked | undefined;
