// The entry to this folder. A call walks the caller's objects by their plans (`walk`), hands what it found to the
// codec as one flat batch, and writes the results back. `json` is the default serializer.

import { type Class, isList, isObject } from '../../support/values';
import { FieldCodec } from '../codec/field-codec';
import { FieldSerializer } from '../codec/field-serializer';
import { refusedFormatsOf } from '../codec/readable-formats';
import { Replacer } from '../codec/replacer';
import type { Serializer } from '../codec/serializer';
import type { LegacyDecrypter } from '../codec/settings';
import { ConfigurationException, ErrorCode } from '../exceptions';
import { type CryptoEngine, keysOf } from '../keys/crypto-engine';
import { invalidOption, oneOf, rejectUnknownOptions, textList } from '../options';
import type { SubjectId } from '../schema/key-id';
import type { ReplacementValueProvider } from '../schema/replacement-value-provider';
import { Schema } from '../schema/schema';
import { type Groups, Subject } from '../schema/subjects';
import { Application } from './application';
import { JsonSerializer } from './json/json-serializer';
import { requirePersonalData } from './require-personal-data';
import { specimensOf } from './specimens';
import { shieldCiphertextFromTransforms } from './transform-shield';
import { copyGraph, leadsToDecorated } from './walk/copy';
import { Walk, type WalkOptions } from './walk/walk';

/** Options of {@link FieldEncrypter}. */
export interface FieldEncrypterOptions {
  /** The format to write. Default `'default'`, or `'axon'` with an Axon layout. */
  format?: 'default' | 'axon';
  /** The formats to decrypt. A value in another throws. Default: both. */
  readFormats?: readonly ('default' | 'axon')[];
  /** What an Axon-format value gives if its subject is alive with another key, in a store with tombstones. Default `'throw'`. */
  foreignAxonKeys?: 'throw' | 'erased';
  /** Serializes `@SerializedPersonalData` values. Default: a `JsonSerializer`. */
  serializer?: Serializer;
  /** Decides what erased values read as. */
  replacementValueProvider?: ReplacementValueProvider;
  /** The groups to process. Default: all. */
  groups?: Iterable<string>;
  /** What decryption does with a value that is not encrypted. Default `'allow'`. */
  plaintext?: 'allow' | 'reject';
  /** Reads values that another library encrypted, while you move from it. */
  legacyDecrypter?: LegacyDecrypter;
}

const ENCRYPTER_OPTIONS: readonly (keyof FieldEncrypterOptions)[] = [
  'format',
  'readFormats',
  'foreignAxonKeys',
  'serializer',
  'replacementValueProvider',
  'groups',
  'plaintext',
  'legacyDecrypter',
];

/** @internal For the module and the command, which have the options in `own` too. It throws for any other. */
export function encrypterOptionsIn(
  where: string,
  options: FieldEncrypterOptions,
  own: readonly string[],
): FieldEncrypterOptions {
  rejectUnknownOptions(where, options, [...own, ...ENCRYPTER_OPTIONS]);
  return Object.fromEntries(ENCRYPTER_OPTIONS.map((name) => [name, options[name]]));
}

const CALL_OPTIONS = [
  'groups',
  'type',
  'copy',
  'search',
  'keyId',
  'keyIds',
  'plaintext',
  'requirePersonalData',
];
const NO_OPTIONS: DecryptOptions = {};

/** Options of `FieldEncrypter.replace`. */
export interface ReplaceOptions {
  /** The groups to process in this call. */
  groups?: Iterable<string>;
  /** The class of the target, or of its members, if they are plain objects. */
  type?: Class;
  /** Leaves the target as it is, and returns a copy. */
  copy?: boolean;
  /** Also finds decorated instances under properties that have no `@DeepPersonalData`, as in an envelope. */
  search?: boolean;
}

/** Options of `FieldEncrypter.encrypt`. */
export interface EncryptOptions extends ReplaceOptions {
  /** The key id for the default group, where no `@DataSubjectId` gives one. */
  keyId?: SubjectId;
  /** The same by group. */
  keyIds?: Readonly<Record<string, SubjectId>>;
  /** Throws if no personal value is found, or if a member of a list has no decorated class. */
  requirePersonalData?: boolean;
}

/** Options of `FieldEncrypter.decrypt`. */
export interface DecryptOptions extends EncryptOptions {
  /** Overrides the encrypter's option for this call. */
  plaintext?: 'allow' | 'reject';
}

/** Encrypts and decrypts the decorated fields of an object or an array of them. A call that fails changes nothing. */
export class FieldEncrypter {
  /** @internal */
  readonly schema = new Schema();
  /** @internal */
  readonly codec: FieldCodec;
  /** @internal */
  readonly application: Application;
  /** @internal */
  readonly specimens: readonly object[];

  constructor(
    readonly engine: CryptoEngine,
    options: FieldEncrypterOptions = {},
  ) {
    const keys = keysOf(engine, 'FieldEncrypter');
    rejectUnknownOptions('FieldEncrypter', options, ENCRYPTER_OPTIONS);
    const { backend, isAxonLayout } = keys;
    const format = oneOf('format', options.format ?? (isAxonLayout ? 'axon' : undefined), [
      'default',
      'axon',
    ]);
    if (isAxonLayout && format !== 'axon') {
      throw new ConfigurationException(
        ErrorCode.NotInAxonMode,
        `The default format needs tombstones, which layout: 'axon' cannot keep. Use format: 'axon' with it.`,
      );
    }
    this.codec = new FieldCodec(keys, {
      format,
      refusedFormats: refusedFormatsOf(options.readFormats, format),
      takesForeignAxonKeysAsErased:
        oneOf('foreignAxonKeys', options.foreignAxonKeys, ['throw', 'erased']) === 'erased',
      backend,
      groups: groupsOf(options.groups),
      rejectsPlaintext: rejectsPlaintext(options.plaintext),
      replacer: new Replacer(options.replacementValueProvider),
      serializer: new FieldSerializer(options.serializer ?? new JsonSerializer()),
      legacyDecrypter: options.legacyDecrypter,
    });
    shieldCiphertextFromTransforms();
    this.application = new Application(this.schema, this.codec);
    this.specimens = specimensOf(this.schema, this.codec);
  }

  /** Encrypts in place, creating keys as needed. Values that are already encrypted stay as they are. */
  encrypt<T>(target: T, options?: EncryptOptions): Promise<T> {
    return this.apply('encrypt', target, options);
  }

  /** Decrypts in place. An erased subject's values become their replacement values. */
  decrypt<T>(target: T, options?: DecryptOptions): Promise<T> {
    return this.apply('decrypt', target, options);
  }

  /** Gives the fields their replacement values, as if their subjects were erased. It looks up no key. */
  replace<T>(target: T, options?: ReplaceOptions): Promise<T> {
    return this.apply('replace', target, options);
  }

  /** Whether the other methods might change the target. */
  willProcess(target: unknown, options: Pick<ReplaceOptions, 'type' | 'search'> = {}): boolean {
    if (!isObject(target)) return false;
    if (options.search && leadsToDecorated(this.schema, target)) return true;
    const candidates = new Set([target]);
    for (const candidate of candidates) {
      if (isList(candidate)) for (const item of candidate) candidates.add(Object(item) as object);
      else if ((this.schema.planOfInstance(candidate) ?? this.schema.planOf(options.type))?.properties.length)
        return true;
    }
    return false;
  }

  private async apply<T>(purpose: WalkOptions['purpose'], target: T, options = NO_OPTIONS): Promise<T> {
    if (options !== NO_OPTIONS) rejectUnknownOptions(purpose, options, CALL_OPTIONS);
    const { type, search, groups, plaintext } = options;
    const { schema } = this;
    let { codec } = this;
    if (groups !== undefined) codec = codec.with({ groups: groupsOf(groups) });
    if (plaintext !== undefined) codec = codec.with({ rejectsPlaintext: rejectsPlaintext(plaintext) });
    const result = options.copy ? await copyGraph(schema, target, type !== undefined) : target;
    const walk = new Walk(schema, { purpose, groups: codec.settings.groups, search });
    walk.addTarget(result, type, presetSubjects(schema, options));
    if (options.requirePersonalData) {
      await walk.finish();
      requirePersonalData(target, walk.values.length, (member) => this.willProcess(member, options));
    }
    await walk.convertWith(codec);
    return result;
  }
}

/** @internal For functions that take an encrypter. One from another copy of this package is refused too. */
export function applicationOf(encrypter: FieldEncrypter, user: string): Application {
  if (encrypter instanceof FieldEncrypter) return encrypter.application;
  throw invalidOption(`${user} needs a FieldEncrypter, from the same copy of nestjs-gdpr.`);
}

function groupsOf(groups: Iterable<string> | undefined): Groups {
  return groups == null ? undefined : new Set(textList('groups', groups));
}

function rejectsPlaintext(option: FieldEncrypterOptions['plaintext']): boolean {
  return oneOf('plaintext', option, ['allow', 'reject']) === 'reject';
}

function presetSubjects(schema: Schema, { keyId, keyIds }: EncryptOptions): Subject | undefined {
  let subjects: Subject | undefined;
  for (const [group, id] of keyIds ? Object.entries(keyIds) : []) {
    subjects = new Subject(
      schema,
      { group, prefix: '', isKeyId: true, label: `The option keyIds.${group}` },
      id,
      subjects,
    );
  }
  return keyId === undefined
    ? subjects
    : new Subject(
        schema,
        { group: '', prefix: '', isKeyId: true, label: 'The option keyId' },
        keyId,
        subjects,
      );
}
