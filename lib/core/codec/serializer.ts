import type { Class } from '../../support/values';

/** A value in serialized form, with what is needed to read it back. */
export interface SerializedObject<Data extends string | Uint8Array = string | Uint8Array> {
  /** A stable name for the type. It is stored in the clear. */
  readonly type: string;
  readonly revision?: string;
  readonly data: Data;
}

/** The `@SerializedPersonalData` property that a value belongs to. */
export interface SerializedField {
  readonly owner: Class;
  readonly property: string;
  /** The classes that the property's type and its `@Type` name. */
  readonly declaredTypes: readonly Class[];
}

/** Turns values into text or bytes and back. For a field, `deserialize` is always given a `Buffer`. */
export interface Serializer<Data extends string | Uint8Array = string | Uint8Array> {
  serialize(value: unknown, field?: SerializedField): SerializedObject<Data>;
  deserialize(serialized: SerializedObject, field?: SerializedField): unknown;
}
