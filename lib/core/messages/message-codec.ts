import { everythingIn, isSearchable } from '../../support/object-graph';
import { type Class, isObject, isPlainObject } from '../../support/values';
import { describeCiphertext } from '../codec/formats/recognize';
import type { PersonalValue } from '../codec/personal-value';
import { looksEncrypted } from '../codec/unseal';
import { ConfigurationException, ErrorCode } from '../exceptions';
import { isClear, personalValuesIn, searchedWalk } from '../objects/clear-values';
import type { DecryptOptions, FieldEncrypter } from '../objects/field-encrypter';
import { copyEach, copyGraph } from '../objects/walk/copy';
import { missingPeer } from '../peers';
import { classesHintedIn, typeHintOf } from '../schema/class-transformer';
import type { Schema } from '../schema/schema';
import type { Envelope, Unpacked } from './envelope';
import { lookalikeIn } from './lookalikes';

interface ClassTransformer {
  plainToInstance(type: Class, plain: unknown, options?: object): unknown;
}

/**
 * What any transport needs for one message, and with `MessageLane` the entry to this folder. It always works on a
 * copy, finds the payload through the transport's envelopes, and deals with the classes that JSON does not carry.
 */
export class MessageCodec {
  private readonly schema: Schema;

  constructor(
    private readonly encrypter: FieldEncrypter,
    private readonly envelopes: readonly Envelope[] = [],
  ) {
    this.schema = encrypter.schema;
  }

  /** Every copy is begun before this returns, so the caller may then change its messages. */
  copy(messages: readonly unknown[]): Promise<unknown[]> {
    return Promise.all(messages.map((message) => copyGraph(this.schema, message)));
  }

  /** An encrypted copy. `type` is the class of the payload, if that is a plain object. */
  async encrypt(message: unknown, type: Class | undefined): Promise<unknown> {
    const { encrypter, schema } = this;
    const copy = await copyGraph(schema, message, type !== undefined);
    const packed = type && isObject(copy) ? this.unpack(copy, type) : undefined;
    const payloads = packed ? await copyEach(schema, packed.payloads, true) : [copy];
    this.requireClasses(payloads, type, type !== undefined, 'A message');
    await encrypter.encrypt(payloads, { type, search: true });
    // Headers and keys may hold instances too.
    return packed ? encrypter.encrypt(packed.repack(payloads), { search: true }) : copy;
  }

  /** A decrypted copy of what came over the wire, where it lost its class. `fix` ends the error for an unknown class. */
  async decrypt(message: unknown, options: DecryptOptions, fix: string): Promise<unknown> {
    const { encrypter, schema } = this;
    const hasClass =
      isSearchable(message) && (options.type || encrypter.willProcess(message, { search: true }));
    const { values, sites } = searchedWalk(schema, hasClass && message, undefined, options.type);
    const stored = sites.map(({ holder, storageKey }) => storageKey && holder[storageKey]);
    const covered = new Set([...values.map(({ original }) => original), ...stored]);
    for (const part of everythingIn(message)) {
      if (covered.has(part) || !describeCiphertext(part, false)) continue;
      throw new ConfigurationException(
        ErrorCode.UnknownClass,
        `Ciphertext came outside any known class. ${fix}`,
      );
    }
    return hasClass ? await encrypter.decrypt(message, { ...options, copy: true, search: true }) : message;
  }

  /** Decrypted copies of stored instances, with all keys fetched together. */
  async decryptAll<T>(messages: readonly T[]): Promise<T[]> {
    return this.encrypter.decrypt(await copyEach(this.schema, messages), { search: true });
  }

  /** Whether an instance must be decrypted before it is handled. An `isLocal` one was made in this process. */
  needsDecrypting(message: unknown, isLocal: boolean): boolean {
    const { groups, rejectsPlaintext, legacyDecrypter } = this.encrypter.codec.settings;
    let values: PersonalValue[];
    try {
      values = personalValuesIn(this.schema, message, groups);
    } catch {
      // The decryption meets the same fault, and reports it. A local message goes nowhere else, so it may pass.
      return !isLocal;
    }
    if (values.length === 0) return false;
    if (isLocal) return !values.some(isClear);
    return rejectsPlaintext || legacyDecrypter !== undefined || values.some(looksEncrypted);
  }

  /** Gives a plain value its class, if that class leads to personal data. It would otherwise be sent on clear. */
  withClass(value: unknown, type: Class | undefined): unknown {
    if (!type || ![value].flat().some(isPlainObject)) return value;
    const reachable = new Set([type]);
    for (const candidate of reachable) for (const hinted of classesHintedIn(candidate)) reachable.add(hinted);
    return [...reachable].some((candidate) => this.schema.planOf(candidate))
      ? this.asInstances(value, type)
      : value;
  }

  /** Converts a value, or the members of an array, with class-transformer and its options. */
  asInstances(value: unknown, type: Class, options?: object): unknown {
    let transformer: ClassTransformer;
    try {
      transformer = require('class-transformer') as ClassTransformer;
    } catch (error) {
      throw missingPeer('class-transformer', 'Turning a message into a DTO', error);
    }
    const convert = (item: unknown): unknown =>
      !isObject(item) || item instanceof type ? item : transformer.plainToInstance(type, item, options);
    return Array.isArray(value) ? value.map(convert) : convert(value);
  }

  /**
   * Throws if a plain object looks like an instance that has lost its class, as `{ ...dto }` has. That takes all of
   * a class's decorated properties, or just one where personal data `isExpected` and none was found.
   */
  requireClasses(value: unknown, type: Class | undefined, isExpected: boolean, what: string): void {
    const field = lookalikeIn(this.schema, value, type, isExpected);
    if (field === undefined) return;
    throw new ConfigurationException(
      ErrorCode.UnknownClass,
      `${what} holds a plain object with a property like ${field}, and no decorators. Use an instance, or name its class in the option type.`,
    );
  }

  private unpack(message: object, type: Class): Unpacked | undefined {
    if (message instanceof type || this.schema.planOfInstance(message)) return undefined;
    const isDeclared = (name: string): boolean =>
      typeHintOf(type, name) !== undefined ||
      Boolean(this.schema.planOf(type)?.properties.some(({ property }) => property === name));
    return this.envelopes.map((unpack) => unpack(message, isDeclared)).find(Boolean);
  }
}
