import { isTextOrBytes, toArray, typeNameOf } from '../../support/values';
import { DataException, ErrorCode, GdprException } from '../exceptions';
import { hintedClassesOf, typeHintOf } from '../schema/class-transformer';
import type { ValueRule } from '../schema/plan';
import type { SerializedField, SerializedObject, Serializer } from './serializer';

/** Calls the user's serializer for a field, and keeps what it throws from quoting the value. */
export class FieldSerializer {
  private readonly fields = new WeakMap<ValueRule, SerializedField>();

  constructor(private readonly serializer: Serializer) {}

  serialize(rule: ValueRule, value: unknown): SerializedObject {
    const serialized = this.guard(rule, 'serialized', (field) => this.serializer.serialize(value, field));
    const { type, data } = Object(serialized) as Partial<SerializedObject>;
    if (typeof type === 'string' && isTextOrBytes(data)) return serialized;
    throw new DataException(
      ErrorCode.SerializationFailed,
      `The serializer gave no { type, data } for ${rule.label}. It must return that, and not a promise.`,
    );
  }

  deserialize(rule: ValueRule, serialized: SerializedObject): unknown {
    return this.guard(rule, 'deserialized', (field) => this.serializer.deserialize(serialized, field));
  }

  private guard<T>(rule: ValueRule, verb: string, run: (field: SerializedField) => T): T {
    try {
      return run(this.fieldOf(rule));
    } catch (error) {
      if (error instanceof GdprException) throw error;
      throw new DataException(
        ErrorCode.SerializationFailed,
        `${rule.label} could not be ${verb}: the serializer threw a ${typeNameOf(error)}. Use one that knows this type.`,
      );
    }
  }

  private fieldOf(rule: ValueRule): SerializedField {
    let field = this.fields.get(rule);
    if (!field) {
      const { owner, property, designType } = rule;
      const declaredTypes = [
        ...hintedClassesOf(typeHintOf(owner, property), property),
        ...toArray(designType),
      ];
      this.fields.set(rule, (field = { owner, property, declaredTypes }));
    }
    return field;
  }
}
