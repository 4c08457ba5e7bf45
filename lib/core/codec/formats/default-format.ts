import { Reader, Writer } from 'protobufjs/minimal';
import { type DataKey, NONCE_BYTES, TAG_BYTES } from '../../cipher/data-key';
import type { GcmBatch } from '../../cipher/gcm-batch';
import { writeNonce } from '../../cipher/nonces';
import { type Description, encodingOf, Kind, type Payload, type Stored } from './payload';

export const TEXT_PREFIX = 'gdpr2:';
const BINARY_PREFIX = Buffer.from('\x89GDPR2', 'latin1');
const PREFIX_LENGTH = 6;
export const CIPHERTEXT_PREFIXES = { text: TEXT_PREFIX, bytes: BINARY_PREFIX } as const;

/** Every message starts with version 2 and the tag and length of its generation. */
const MESSAGE_START = 0x08021206;
const MESSAGE_START_AS_TEXT = 'CAISB';
const FIXED_HEADER_BYTES = 10;
const CONTEXT_LENGTH_BYTES = 4;
const SHORTEST_TEXT = 60;

const Tag = {
  kind: 0x18,
  depth: 0x20,
  partial: 0x2a,
  typeName: 0x32,
  typeRevision: 0x3a,
  sealed: 0x7a,
} as const;

/** Where a message lies in a batch. */
export interface Span {
  readonly start: number;
  readonly end: number;
}

export interface DefaultMessage extends Description, Span {
  readonly generation: number;
  nonce: number;
}

/** Whether a value claims to be in this format. One whose prefix alone was damaged still does. */
export function claimsDefaultFormat(value: Stored): boolean {
  if (typeof value === 'string') {
    if (value.startsWith(TEXT_PREFIX)) return true;
    return value.length >= SHORTEST_TEXT && value.startsWith(MESSAGE_START_AS_TEXT, PREFIX_LENGTH);
  }
  let matches = 0;
  for (let index = 0; index < PREFIX_LENGTH; index++) if (value[index] === BINARY_PREFIX[index]) matches++;
  return matches === PREFIX_LENGTH || (matches === PREFIX_LENGTH - 1 && value[PREFIX_LENGTH] === 0x08);
}

/** Lays a payload out in the batch, to be sealed with it. */
export function addForSealing(
  batch: GcmBatch,
  key: DataKey,
  payload: Payload,
  size: number,
  context: Buffer,
): Span {
  const optional = encodeOptionalFields(payload);
  const sealedBytes = NONCE_BYTES + size + TAG_BYTES;
  const lead = CONTEXT_LENGTH_BYTES + context.length;
  const start = batch.allocate(lead + FIXED_HEADER_BYTES + (optional?.length ?? 0) + 6 + sealedBytes) + lead;
  const { data } = batch;

  data.writeUInt32BE(MESSAGE_START, start);
  let at = data.writeUIntBE(key.generation, start + 4, 6);
  if (optional) {
    data.set(optional, at);
    at += optional.length;
  }
  data[at++] = Tag.sealed;
  let length = sealedBytes;
  for (; length > 0x7f; length >>>= 7) data[at++] = (length & 0x7f) | 0x80;
  data[at++] = length;

  writeNonce(data, at);
  const { content, kind } = payload;
  if (typeof content === 'string') data.write(content, at + NONCE_BYTES, size, encodingOf(kind));
  else data.set(content, at + NONCE_BYTES);
  batch.add(key, putContextBefore(data, start, context), at, at + sealedBytes);
  return { start, end: at + sealedBytes };
}

export function sealedText({ data }: GcmBatch, { start, end }: Span): string {
  return TEXT_PREFIX + data.toString('base64url', start, end);
}

export function sealedBytes({ data }: GcmBatch, { start, end }: Span): Buffer {
  return Buffer.concat([BINARY_PREFIX, data.subarray(start, end)]);
}

/** Decodes a stored value into the batch, with room for a context before it. Gives `undefined` if malformed. */
export function readMessage(
  batch: GcmBatch,
  stored: Stored,
  contextRoom: number,
): DefaultMessage | undefined {
  const encodedLength = stored.length - PREFIX_LENGTH;
  const size = typeof stored === 'string' ? Math.floor((encodedLength * 3) / 4) : encodedLength;
  if (size < FIXED_HEADER_BYTES + 2 + NONCE_BYTES + TAG_BYTES) return undefined;
  const lead = CONTEXT_LENGTH_BYTES + contextRoom;
  const start = batch.allocate(lead + size) + lead;
  const { data } = batch;
  if (typeof stored === 'string') {
    const text = stored.slice(PREFIX_LENGTH);
    if (!stored.startsWith(TEXT_PREFIX) || !isCanonical(text)) return undefined;
    if (data.write(text, start, size, 'base64url') !== size) return undefined;
  } else {
    if (BINARY_PREFIX.compare(stored, 0, PREFIX_LENGTH) !== 0) return undefined;
    data.set(stored.subarray(PREFIX_LENGTH), start);
  }
  if (data.readUInt32BE(start) !== MESSAGE_START) return undefined;
  const generation = data.readUIntBE(start + 4, 6);
  const message: DefaultMessage = {
    kind: Kind.Utf8,
    depth: 0,
    generation,
    start,
    end: start + size,
    nonce: 0,
  };
  if (readShortText(data, message)) return message;
  try {
    return readFields(data, message) ? message : undefined;
  } catch {
    return undefined;
  }
}

/** Adds a message that `readMessage` decoded, to be opened with the batch. Returns its job number. */
export function addForOpening(
  batch: GcmBatch,
  key: DataKey,
  message: DefaultMessage,
  context: Buffer,
): number {
  return batch.add(key, putContextBefore(batch.data, message.start, context), message.nonce, message.end);
}

/** Most messages have no optional field and a length of one byte, and need no protobuf reader. */
function readShortText(data: Buffer, message: DefaultMessage): boolean {
  const at = message.start + FIXED_HEADER_BYTES;
  message.nonce = at + 2;
  return data[at] === Tag.sealed && data[at + 1] <= 0x7f && message.nonce + data[at + 1] === message.end;
}

function readFields(data: Buffer, message: DefaultMessage): boolean {
  const reader = Reader.create(data);
  reader.pos = message.start + FIXED_HEADER_BYTES;
  reader.len = message.end;
  for (let previous = 0, tag = reader.uint32(); tag > previous; previous = tag, tag = reader.uint32()) {
    if (tag === Tag.sealed) {
      const length = reader.uint32();
      message.nonce = reader.pos;
      return (
        length >= NONCE_BYTES + TAG_BYTES &&
        reader.pos + length === message.end &&
        message.kind <= Kind.Serialized
      );
    }
    if (tag === Tag.kind) message.kind = reader.uint32() as Kind;
    else if (tag === Tag.depth) message.depth = reader.uint32();
    else if (tag === Tag.partial) message.partial = Buffer.from(reader.bytes());
    else if (tag === Tag.typeName) message.typeName = reader.string();
    else if (tag === Tag.typeRevision) message.typeRevision = reader.string();
    else return false;
  }
  return false;
}

function encodeOptionalFields({
  kind,
  depth,
  partial,
  typeName,
  typeRevision,
}: Description): Uint8Array | undefined {
  if (kind === Kind.Utf8 && depth === 0 && partial === undefined) return undefined;
  const writer = Writer.create();
  if (kind !== Kind.Utf8) writer.uint32(Tag.kind).uint32(kind);
  if (depth > 0) writer.uint32(Tag.depth).uint32(depth);
  if (partial?.length) writer.uint32(Tag.partial).bytes(partial);
  if (typeName) writer.uint32(Tag.typeName).string(typeName);
  if (typeRevision) writer.uint32(Tag.typeRevision).string(typeRevision);
  return writer.finish();
}

/** The AAD is the context's length, the context, and the message up to its nonce. Returns where it starts. */
function putContextBefore(data: Buffer, messageStart: number, context: Buffer): number {
  const start = messageStart - context.length - CONTEXT_LENGTH_BYTES;
  if (context.length === 0) data[start] = data[start + 1] = data[start + 2] = data[start + 3] = 0;
  else data.set(context, data.writeUInt32BE(context.length, start));
  return start;
}

/** Node's decoder also takes `+` and `/`, and ignores the spare bits of the last character. */
function isCanonical(text: string): boolean {
  const spare = text.length % 4;
  const endings = spare === 2 ? 'AQgw' : spare === 3 ? 'AEIMQUYcgkosw048' : '';
  return (
    (spare === 0 || endings.includes(text[text.length - 1])) && !text.includes('+') && !text.includes('/')
  );
}
