import { createHash, timingSafeEqual } from 'node:crypto';
import { Reader, Writer } from 'protobufjs/minimal';
import type { DataKey } from '../../cipher/data-key';
import { asBuffer } from '../../../support/values';
import { type Description, Kind, type Payload, type Stored } from './payload';

const VERSION_TAG = 0x08;
const FieldTag = {
  preIv: 0x15,
  ciphertext: 0x1a,
  digest: 0x21,
  encryptedDigest: 0x29,
  partial: 0x32,
} as const;
const SerializedTag = { typeName: 0x12, typeRevision: 0x1a, data: 0x22 } as const;

/** A value in the Axon format whose digest matches. */
export interface AxonMessage extends Description {
  readonly preIv: Buffer;
  readonly ciphertext: Buffer;
  readonly fullDigest: Buffer;
  readonly encryptedDigest: Buffer;
}

/** A quick test on the first bytes, which say "version 1". */
export function mayBeAxonFormat(value: Stored): boolean {
  return typeof value === 'string' ? value.startsWith('CAE') : value[0] === VERSION_TAG && value[1] === 1;
}

/** Encrypts a payload. `preIv` is four random bytes. */
export async function sealAxon(key: DataKey, payload: Payload, preIv: Buffer): Promise<Buffer> {
  const { content, partial, kind, typeName, typeRevision } = payload;
  const plaintext = typeof content === 'string' ? Buffer.from(content) : asBuffer(content);
  const ciphertext = await key.encrypt({ name: 'cbc', iv: md5(preIv) }, plaintext);
  const digest = md5(preIv, ciphertext);
  const field = Writer.create().uint32(VERSION_TAG).int32(1);
  writeFixed(field, FieldTag.preIv, preIv);
  field.uint32(FieldTag.ciphertext).bytes(ciphertext);
  writeFixed(field, FieldTag.digest, digest.subarray(0, 8));
  writeFixed(field, FieldTag.encryptedDigest, await encryptDigest(key, digest));
  if (partial?.length) field.uint32(FieldTag.partial).bytes(partial);
  if (kind !== Kind.Serialized) return asBuffer(field.finish());

  const serialized = Writer.create().uint32(VERSION_TAG).int32(1);
  if (typeName) serialized.uint32(SerializedTag.typeName).string(typeName);
  if (typeRevision) serialized.uint32(SerializedTag.typeRevision).string(typeRevision);
  return asBuffer(serialized.uint32(SerializedTag.data).bytes(field.finish()).finish());
}

/** Gives `undefined` for anything but a whole message: in this format, that is plaintext. */
export function readAxonMessage(stored: Stored, isSerialized: boolean): AxonMessage | undefined {
  if (!mayBeAxonFormat(stored)) return undefined;
  const bytes = typeof stored === 'string' ? Buffer.from(stored, 'base64') : asBuffer(stored);
  if (typeof stored === 'string' && bytes.toString('base64') !== stored) return undefined;
  if (!isSerialized) return readField(bytes, typeof stored === 'string' ? Kind.Utf8 : Kind.Bytes);

  const fields = readFields(bytes, Object.values(SerializedTag));
  const data = fields?.get(SerializedTag.data);
  const message = data && readField(data, Kind.Serialized);
  if (!message) return undefined;
  message.typeName = fields?.get(SerializedTag.typeName)?.toString();
  message.typeRevision = fields?.get(SerializedTag.typeRevision)?.toString();
  return message;
}

/** Whether the message was written with this key. */
export async function isAxonKey(key: DataKey, message: AxonMessage): Promise<boolean> {
  return timingSafeEqual(await encryptDigest(key, message.fullDigest), message.encryptedDigest);
}

export async function openAxon(
  key: DataKey,
  { preIv, ciphertext }: AxonMessage,
): Promise<Buffer | undefined> {
  return key.decrypt({ name: 'cbc', iv: md5(preIv) }, ciphertext);
}

function readField(bytes: Buffer, kind: Kind): AxonMessage | undefined {
  const fields = readFields(bytes, Object.values(FieldTag));
  const ciphertext = fields?.get(FieldTag.ciphertext);
  if (!fields || !ciphertext) return undefined;
  const preIv = fields.get(FieldTag.preIv) ?? Buffer.alloc(4);
  const fullDigest = md5(preIv, ciphertext);
  if (!fullDigest.subarray(0, 8).equals(fields.get(FieldTag.digest) ?? Buffer.alloc(8))) return undefined;
  const encryptedDigest = fields.get(FieldTag.encryptedDigest) ?? Buffer.alloc(8);
  return {
    kind,
    depth: 0,
    partial: fields.get(FieldTag.partial),
    preIv,
    ciphertext,
    fullDigest,
    encryptedDigest,
  };
}

/** The fields after the version, by tag. Fixed-width ones are turned from the wire's order to big-endian. */
function readFields(bytes: Buffer, tags: readonly number[]): Map<number, Buffer> | undefined {
  if (!mayBeAxonFormat(bytes)) return undefined;
  const fields = new Map<number, Buffer>();
  const reader = Reader.create(bytes).skip(2);
  try {
    while (reader.pos < reader.len) {
      const tag = reader.uint32();
      if (!tags.includes(tag) || fields.has(tag)) return undefined;
      const wireType = tag & 7;
      const from = reader.pos;
      if (wireType === 2) fields.set(tag, asBuffer(reader.bytes()));
      else fields.set(tag, Buffer.from(bytes.subarray(from, reader.skipType(wireType).pos)).reverse());
    }
  } catch {
    return undefined;
  }
  return fields;
}

function writeFixed(writer: Writer, tag: number, bigEndian: Buffer): void {
  // proto3 leaves out a zero.
  if (bigEndian.every((byte) => byte === 0)) return;
  writer.uint32(tag);
  for (let at = bigEndian.length - 4; at >= 0; at -= 4) writer.fixed32(bigEndian.readUInt32BE(at));
}

async function encryptDigest(key: DataKey, digest: Buffer): Promise<Buffer> {
  return (await key.encrypt({ name: 'ecb' }, digest)).subarray(0, 8);
}

function md5(...parts: Buffer[]): Buffer {
  return parts.reduce((hash, part) => hash.update(part), createHash('md5')).digest();
}
