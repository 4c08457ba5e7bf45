import { everythingIn, isSearchable } from '../../support/object-graph';
import { type Class, isObject, isPlainObject, isTextOrBytes, type Properties } from '../../support/values';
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
import { hasWholeShape } from '../schema/shapes';
import type { Envelope, Unpacked } from './envelope';
import { lookalikeIn, parsedJsonIn, resemblancesIn, warnOfResemblances } from './lookalikes';
import { requireNothingHidden, wrappersIn } from './wrappers';

export type Operation = 'encrypt' | 'decrypt' | 'replace';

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
    const copy = await copyGraph(this.schema, message, type !== undefined);
    this.requireClasses(copy, type, type !== undefined, 'A message');
    return this.convert('encrypt', copy, { type });
  }

  /** A converted copy, or the message itself if nothing in it is personal. `type` is the class of its payload. */
  async convert(operation: Operation, message: unknown, options: DecryptOptions): Promise<unknown> {
    const { encrypter } = this;
    const convert = (value: unknown, type: Class | undefined): unknown =>
      isObject(value) && (type || encrypter.willProcess(value, { search: true }))
        ? encrypter[operation](value, { ...options, type, copy: true, search: true })
        : value;
    if (operation !== 'decrypt') requireNothingHidden(this.schema, message);
    const packed = options.type && this.unpack(message, options.type);
    if (!packed) return convert(message, options.type);
    const payloads = packed.payloads.map((payload) => convert(payload, options.type));
    const repacked = packed.repack(await Promise.all(payloads));
    // Headers and keys may hold instances too. A second decryption would misread text that looks like ciphertext.
    return operation === 'decrypt' ? repacked : convert(repacked, undefined);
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

  /** A copy of a message whose payloads are decrypted, and have their class. */
  async decryptPayloads(message: unknown, type: Class | undefined, fix: string): Promise<unknown> {
    const decrypt = async (payload: unknown): Promise<unknown> =>
      this.withClass(await this.decrypt(payload, { type }, fix), type);
    const packed = type && this.unpack(message, type);
    if (!packed) return decrypt(message);
    const rest = await this.decrypt(packed.repack(packed.payloads.map(() => null)), {}, fix);
    return (this.unpack(rest, type) as Unpacked).repack(await Promise.all(packed.payloads.map(decrypt)));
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
    return this.leadsToPersonalData(type) ? this.asInstances(value, type) : value;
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
  requireClasses(message: unknown, type: Class | undefined, isExpected: boolean, what: string): void {
    const packed = this.unpack(message, type);
    const payloads = packed?.payloads ?? [message];
    for (const payload of payloads.filter(isTextOrBytes)) {
      // Other text, such as an id or a heartbeat, is just text.
      const mayBeSerialized =
        packed?.takesSerialized || typeof payload !== 'string' || parsedJsonIn(payload) !== undefined;
      if (type && mayBeSerialized && this.leadsToPersonalData(type)) throw alreadySerialized(what, type.name);
      this.requireNoSerializedInstance(payload, isExpected, what);
    }
    const field =
      lookalikeIn(this.schema, payloads, type, isExpected) ??
      (packed && lookalikeIn(this.schema, packed.repack(payloads.map(() => null)), undefined, false));
    if (field === undefined) return;
    throw new ConfigurationException(
      ErrorCode.UnknownClass,
      `${what} holds a plain object with a property like ${field}, and no decorators. Use an instance, or name its class in the option type.`,
    );
  }

  /**
   * Throws if the text is JSON that holds the id and all personal fields of a class, with one of them clear. A single
   * field may be there by chance, so that is only warned of unless personal data `isExpected`.
   */
  requireNoSerializedInstance(text: string | Uint8Array, isExpected: boolean, what: string): void {
    const resemblances = resemblancesIn(this.schema, parsedJsonIn(text));
    const telling = resemblances.find(({ object, shape }) => isExpected || hasWholeShape(object, shape));
    if (telling) throw alreadySerialized(what, `${telling.shape.name}.${telling.field}`);
    warnOfResemblances(resemblances, what);
  }

  /** Whether a message must be converted or refused. If not, it need not wait for anything. */
  mayBePersonal(message: unknown): boolean {
    if (isTextOrBytes(message)) return resemblancesIn(this.schema, parsedJsonIn(message)).length > 0;
    return (
      this.encrypter.willProcess(message, { search: true }) ||
      wrappersIn(message).length > 0 ||
      lookalikeIn(this.schema, message, undefined, false) !== undefined
    );
  }

  private leadsToPersonalData(type: Class): boolean {
    const reachable = new Set([type]);
    for (const candidate of reachable) for (const hinted of classesHintedIn(candidate)) reachable.add(hinted);
    return [...reachable].some((candidate) => this.schema.planOf(candidate));
  }

  private unpack(message: unknown, type: Class | undefined): Unpacked | undefined {
    if (this.envelopes.length === 0 || !isObject(message) || (type && message instanceof type))
      return undefined;
    const isDeclared = (name: string): boolean =>
      type !== undefined &&
      (typeHintOf(type, name) !== undefined ||
        Boolean(this.schema.planOf(type)?.properties.some(({ property }) => property === name)));
    const packed = this.envelopes.map((unpack) => unpack(message, isDeclared)).find(Boolean);
    // A record may be a decorated instance, with a personal key. If it decorates its payload, that says enough.
    const ownValues = this.schema
      .planOfInstance(message)
      ?.properties.map(({ property }) => (message as Properties)[property]);
    return packed?.payloads.some((payload) => ownValues?.includes(payload)) ? undefined : packed;
  }
}

function alreadySerialized(what: string, content: string): ConfigurationException {
  return new ConfigurationException(
    ErrorCode.UnknownClass,
    `${what} is already text or bytes, and seems to hold ${content}, which cannot be protected there. Pass the object itself.`,
  );
}
