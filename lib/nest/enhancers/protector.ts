import type { FieldEncrypter } from '../../core';
import {
  applicationOf,
  type Envelope,
  MessageCodec,
  oneOf,
  rejectUnknownOptions,
  type Schema,
} from '../../core/spi';
import type { Class } from '../../support/values';
import type { EnhancerOptions } from './enhancer-options';

export type Operation = 'encrypt' | 'decrypt' | 'replace';

/** Where a value is on its way out. */
export interface Situation {
  /** Names the place in an error. */
  readonly what: string;
  /** The class of the payload, if that is a plain object. */
  readonly type?: Class;
  readonly envelopes?: readonly Envelope[];
  /** How much a plain object must have of a decorated class to be refused. Default: its whole shape. */
  readonly refuses?: 'nothing' | 'whole shape' | 'one field';
  readonly plaintext?: 'allow';
}

/** What one interceptor does to a value, whether that is a response, a GraphQL field or a push to a socket. */
export class Protector {
  readonly schema: Schema;
  readonly codec: MessageCodec;

  constructor(
    readonly name: string,
    readonly encrypter: FieldEncrypter,
    readonly options: EnhancerOptions,
    private readonly interceptor: { readonly operation: Operation },
  ) {
    rejectUnknownOptions(name, options, ['groups', 'type', 'position']);
    oneOf('position', options.position, ['listed', 'handler']);
    this.schema = applicationOf(encrypter, name).schema;
    this.schema.requireGroups(options.groups);
    this.codec = new MessageCodec(encrypter);
  }

  get operation(): Operation {
    return this.interceptor.operation;
  }

  /** True for encryption and redaction, which leak if they miss a value. */
  get conceals(): boolean {
    return this.operation !== 'decrypt';
  }

  /** A converted copy, or the value itself if nothing in it is personal. */
  async protect(value: unknown, situation: Situation): Promise<unknown> {
    const { what, type, envelopes, refuses, plaintext } = situation;
    const codec = envelopes ? new MessageCodec(this.encrypter, envelopes) : this.codec;
    const result = await codec.convert(this.operation, value, {
      groups: this.options.groups,
      type,
      plaintext,
    });
    if (this.conceals && refuses !== 'nothing')
      codec.requireClasses(value, type, refuses === 'one field', what);
    return result;
  }
}

/** Nest's interceptors see a response from the last to the first. */
export async function protectWithAll(
  protectors: readonly Protector[],
  value: unknown,
  situationOf: (protector: Protector) => Situation,
): Promise<unknown> {
  let result = value;
  for (const protector of protectors.toReversed())
    result = await protector.protect(result, situationOf(protector));
  return result;
}

const protectors = new WeakMap<object, Protector>();

export function attachProtector(interceptor: object, protector: Protector): void {
  protectors.set(interceptor, protector);
}

/** `undefined` for an interceptor that is not one of this library's. */
export function protectorOf(interceptor: object): Protector | undefined {
  return protectors.get(interceptor);
}
