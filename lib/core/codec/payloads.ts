import type { Layer } from '../schema/plan';
import { bytesLike, type Description, encodingOf, Kind, type Payload } from './formats/payload';
import type { FieldSerializer } from './field-serializer';
import type { PersonalValue } from './personal-value';
import type { Settings } from './settings';

/** Turns a value into what the next layer encrypts. */
export function payloadOf({ rule, value, depth }: PersonalValue, serializer: FieldSerializer): Payload {
  if (rule.storage) {
    const { type, revision, data } = serializer.serialize(rule, value);
    const content = typeof data === 'string' ? Buffer.from(data) : data;
    return { kind: Kind.Serialized, depth, content, typeName: type, typeRevision: revision };
  }
  if (typeof value !== 'string') return { kind: Kind.Bytes, depth, content: value as Uint8Array };
  return { kind: value.isWellFormed() ? Kind.Utf8 : Kind.Utf16, depth, content: value, partial: undefined };
}

/** What a clear value's ciphertext would say about it, and so what erasure would leave of it. */
export function describeClear(
  value: PersonalValue,
  layer: Layer,
  { replacer, serializer }: Settings,
): Description {
  const about = payloadOf(value, serializer);
  about.partial = replacer.partialOf(value.rule, layer, about, value.value);
  return about;
}

/** Turns decrypted bytes back into a value. */
export function valueOf(
  { rule, original }: PersonalValue,
  { kind, typeName = '', typeRevision }: Description,
  data: Buffer,
  start: number,
  end: number,
  serializer: FieldSerializer,
): unknown {
  if (kind === Kind.Utf8 || kind === Kind.Utf16) return data.toString(encodingOf(kind), start, end);
  if (kind === Kind.Bytes) return bytesLike(original, data.subarray(start, end));
  return serializer.deserialize(rule, {
    type: typeName,
    revision: typeRevision,
    data: Buffer.from(data.subarray(start, end)),
  });
}
