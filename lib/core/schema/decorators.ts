import type { Class } from '../../support/values';
import { rejectUnknownOptions } from '../options';
import type { ReplacementValueProvider } from './replacement-value-provider';
import { carryThroughMappedTypes } from './class-transformer';
import { type Declaration, declare, type Scope } from './declarations';
import { type FieldDecorator, misplaced, placementOf, rejectStandardDecorators } from './placement';
import type { RetentionOptions } from './retention';

/** Options of {@link DataSubjectId}. */
export interface DataSubjectIdOptions {
  /** The group of fields that this id chooses the key for. Default `''`. */
  group?: string;
  /** Put before the id to make the key id. Default `''`. */
  prefix?: string;
  /** Earlier prefixes. Values under their keys are still read and erased, and the backfill moves them. */
  previously?: readonly { readonly prefix: string }[];
  /** On a `Map` or a plain record: each key is the subject of its value. */
  scope?: 'key';
}

/** Options of {@link PersonalData}. */
export interface PersonalDataOptions {
  /** The group whose key encrypts the field. Default `''`. */
  group?: string;
  /** Which side to encrypt. Required on a `Map` or a plain record. */
  scope?: Scope;
  /** What an erased string reads as (default `''`), or a provider such as `keepLast(4)`. */
  replacement?: string | ReplacementValueProvider;
  /** Encrypts once more, around another `@PersonalData` on the same property. */
  reencrypt?: boolean;
  /** A label bound into the ciphertext, so that it opens only in fields with the same label. */
  context?: string;
  /** Gives the value an end date, after which a sweep destroys its key. */
  retention?: RetentionOptions;
  /** For a column that has clear rows: `'prepare'` still writes clear values, and `'migrate'` writes ciphertext. */
  rollout?: 'prepare' | 'migrate';
}

/** Options of {@link SerializedPersonalData}. */
export interface SerializedPersonalDataOptions extends Pick<PersonalDataOptions, 'group' | 'context'> {
  /** What the erased value reads as, or a provider such as `keepYear()`. A string replaces only a string. */
  replacement?: unknown;
  /** The property that holds the ciphertext. Default `<property>Encrypted`. */
  storageField?: string;
  /** The form of the ciphertext. Default: bytes if the storage property is known to be binary, else text. */
  storage?: 'text' | 'bytes';
  /** Gives the value an end date, after which a sweep destroys its key. */
  retention?: RetentionOptions;
}

/** Options of {@link DeepPersonalData}. */
export interface DeepPersonalDataOptions {
  /** Which side holds the nested objects. Required on a `Map` or a plain record. */
  scope?: Scope;
  /** For a JSON column that has clear rows. It applies to every personal value in the column. */
  rollout?: 'prepare' | 'migrate';
}

/** Options of {@link PersonalDataType}. */
export interface PersonalDataTypeOptions {
  /** The name that `JsonSerializer` stores for this class. Default: the class's name. */
  name?: string;
  /** The revision that `JsonSerializer` stores for this class. */
  revision?: string;
}

/** Marks the property that identifies the person, and so chooses the key for the object's fields. */
export function DataSubjectId(options: DataSubjectIdOptions = {}): FieldDecorator {
  return fieldDecorator('DataSubjectId', options, ['group', 'prefix', 'previously', 'scope']);
}

/** Encrypts a string, bytes, or each one in a collection, and keeps the ciphertext in the same property. */
export function PersonalData(options: PersonalDataOptions = {}): FieldDecorator {
  const known = ['group', 'scope', 'replacement', 'reencrypt', 'context', 'rollout', 'retention'];
  return fieldDecorator('PersonalData', options, known);
}

/** Serializes and encrypts a value of any type as a whole, and keeps the ciphertext in a second property. */
export function SerializedPersonalData(options: SerializedPersonalDataOptions = {}): FieldDecorator {
  const known = ['group', 'replacement', 'storageField', 'storage', 'context', 'retention'];
  return fieldDecorator('SerializedPersonalData', options, known);
}

/** Follows the property into nested objects, whose own decorators then apply. */
export function DeepPersonalData(options: DeepPersonalDataOptions = {}): FieldDecorator {
  return fieldDecorator('DeepPersonalData', options, ['scope', 'rollout']);
}

/** Lets `@DeepPersonalData` point at a class with no personal data of its own, and names a class in storage. */
export function PersonalDataType(options: PersonalDataTypeOptions = {}): ClassDecorator {
  return (target: object, key?: string | symbol): void => {
    rejectStandardDecorators('PersonalDataType', key);
    if (typeof target !== 'function' || key !== undefined) {
      throw misplaced(
        `${target.constructor.name}.${String(key)}`,
        '@PersonalDataType belongs on a class. Move it.',
      );
    }
    rejectUnknownOptions(`@PersonalDataType on ${target.name}`, options, ['name', 'revision']);
    Object.assign(declare(target as Class), options);
  };
}

function fieldDecorator(kind: Declaration['kind'], options: object, known: string[]): FieldDecorator {
  // Written with no parentheses, it is handed the class or its prototype, and would do nothing.
  if (typeof options === 'function' || Object.hasOwn(options, 'constructor')) {
    const { name } = typeof options === 'function' ? options : options.constructor;
    throw misplaced(name, `@${kind} has no parentheses. Write @${kind}().`);
  }
  return (...where): void => {
    const placement = placementOf(kind, ...where);
    rejectUnknownOptions(`@${kind} on ${placement.origin.name}.${placement.property}`, options, known);
    const declaration: Declaration = { ...options, ...placement, kind };
    declare(placement.origin).properties.push(declaration);
    carryThroughMappedTypes(declaration);
  };
}
