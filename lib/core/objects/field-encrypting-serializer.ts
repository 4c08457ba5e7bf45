import { CryptoEngine } from '../keys/crypto-engine';
import { type DecryptOptions, type EncryptOptions, FieldEncrypter } from './field-encrypter';
import { classOf } from '../../support/values';
import { invalidOption } from '../options';
import { mapPaced } from '../../support/pacer';
import { copyEach } from './walk/copy';
import { JsonSerializer } from './json/json-serializer';
import type { SerializedObject, Serializer } from '../codec/serializer';

/** Options of {@link FieldEncryptingSerializer}. */
export interface FieldEncryptingSerializerOptions {
  /** How to copy a value before encrypting it. `false` encrypts the input itself, and leaves it encrypted. */
  clone?: false | (<T>(value: T) => T);
}

type CallOptions<Options> = Omit<Options, 'copy' | 'search'>;

/** Wraps a serializer so that it writes only ciphertext for personal data, and reads back clear objects. */
export class FieldEncryptingSerializer<Data extends string | Uint8Array = string> {
  private readonly encrypter: FieldEncrypter;
  private readonly delegate: Serializer<Data>;

  /** Given an engine, it also uses `delegate` for `@SerializedPersonalData`. The default is a `JsonSerializer`. */
  constructor(
    encrypter: FieldEncrypter | CryptoEngine,
    delegate?: Serializer<Data>,
    private readonly options: FieldEncryptingSerializerOptions = {},
  ) {
    this.delegate = delegate ?? (new JsonSerializer() as Serializer as Serializer<Data>);
    this.encrypter =
      encrypter instanceof CryptoEngine
        ? new FieldEncrypter(encrypter, { serializer: this.delegate })
        : encrypter;
  }

  /** Serializes an encrypted copy. Decorated instances are found at any depth, so an envelope may hold them. */
  async serialize(value: unknown, options?: CallOptions<EncryptOptions>): Promise<SerializedObject<Data>> {
    return (await this.serializeMany([value], options))[0];
  }

  /** Asks for all keys together. */
  async serializeMany(
    values: readonly unknown[],
    options?: CallOptions<EncryptOptions>,
  ): Promise<SerializedObject<Data>[]> {
    const { clone } = this.options;
    const copies =
      clone === false
        ? [...values]
        : clone
          ? values.map((value) => clone(value))
          : await copyEach(this.encrypter.schema, values, options?.type !== undefined);
    copies.forEach((copy, index) => {
      if (clone && classOf(Object(copy) as object) !== classOf(Object(values[index]) as object)) {
        throw invalidOption(
          'The option clone must keep the class, or the decorators are lost. structuredClone does not.',
        );
      }
    });
    await this.encrypter.encrypt(copies, { ...options, copy: false, search: true });
    return mapPaced(copies, (copy) => this.delegate.serialize(copy));
  }

  /** Gives a clear object, with replacement values for an erased subject's fields. */
  async deserialize<T = unknown>(
    serialized: SerializedObject,
    options?: CallOptions<DecryptOptions>,
  ): Promise<T> {
    return (await this.deserializeMany<T>([serialized], options))[0];
  }

  /** Asks for all keys together, so use it for a stream's history or a replay. */
  async deserializeMany<T = unknown>(
    serialized: readonly SerializedObject[],
    options?: CallOptions<DecryptOptions>,
  ): Promise<T[]> {
    const values = await mapPaced(serialized, (item) => this.delegate.deserialize(item) as T);
    return this.encrypter.decrypt(values, { ...options, copy: false, search: true });
  }
}
