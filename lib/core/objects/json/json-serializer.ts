import { DataException, ErrorCode } from '../../exceptions';
import { asBuffer, type Class, isPlainObject, typeNameOf } from '../../../support/values';
import type { SerializedField, SerializedObject, Serializer } from '../../codec/serializer';
import { TaggedJson } from './tagged-json';
import { hasHiddenState, type SerializedType, TypeRegistry } from './type-registry';

/** Options of {@link JsonSerializer}. */
export interface JsonSerializerOptions {
  /** Classes to bring back besides those with this library's decorators, or their names and revisions. */
  types?: readonly (Class | SerializedType)[];
}

/** JSON that brings back dates, big integers, maps, sets, bytes and instances of known classes. */
export class JsonSerializer implements Serializer<string> {
  private readonly types: TypeRegistry;

  constructor({ types = [] }: JsonSerializerOptions = {}) {
    this.types = new TypeRegistry(types);
  }

  /** Throws for a value that it could not bring back exactly. */
  serialize(value: unknown, field?: SerializedField): SerializedObject<string> {
    const { $type, $revision, $value } = this.converter(field, typeNameOf(value)).tag(value);
    // Otherwise the length of a boolean's ciphertext would give it away.
    const data = $value === true ? 'true ' : JSON.stringify($value);
    return { type: $type, ...($revision !== undefined && { revision: $revision }), data };
  }

  /** Runs no constructor, and brings back only classes that were listed, declared or decorated. */
  deserialize({ type, revision, data }: SerializedObject, field?: SerializedField): unknown {
    const converter = this.converter(field, 'The serialized object');
    try {
      const json: unknown = JSON.parse(typeof data === 'string' ? data : asBuffer(data).toString());
      if (!field || converter.isKnown(type))
        return converter.untag({ $type: type, $revision: revision, $value: json });
      return asDeclared(converter.decode(json), field.declaredTypes[0]);
    } catch (error) {
      if (error instanceof DataException) throw error;
      // The parser's own message quotes the data.
      throw new DataException(
        ErrorCode.SerializationFailed,
        `${labelOf(field, 'The serialized object')} is not JSON of the type that it names. Read it with the serializer that wrote it.`,
      );
    }
  }

  private converter(field: SerializedField | undefined, fallbackLabel: string): TaggedJson {
    return new TaggedJson(
      this.types,
      new Set(field?.declaredTypes),
      labelOf(field, fallbackLabel),
      field !== undefined,
    );
  }
}

function labelOf(field: SerializedField | undefined, fallback: string): string {
  return field ? `${field.owner.name}.${field.property}` : fallback;
}

/** For a type name that means nothing here, such as a Java class's or a class's former one. */
function asDeclared(value: unknown, declared: Class | undefined): unknown {
  if (declared?.name === 'Date' && (typeof value === 'string' || typeof value === 'number'))
    return new Date(value);
  if (!declared || !isPlainObject(value) || hasHiddenState(declared)) return value;
  return Object.setPrototypeOf(value, declared.prototype as object);
}
