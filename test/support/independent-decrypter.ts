// Follows docs/format.md with node:crypto and protobufjs alone, to show that the page is enough.
import { createDecipheriv, createHash } from 'node:crypto';
import protobuf from 'protobufjs';

const ProtectedValue = protobuf.loadSync('proto/default.proto').lookupType('ProtectedValue');

function openGcm(key: Buffer, sealed: Buffer, aad: Buffer) {
  const decipher = createDecipheriv(
    `aes-${key.length * 8}-gcm` as 'aes-256-gcm',
    key,
    sealed.subarray(0, 12),
  );
  decipher.setAAD(aad).setAuthTag(sealed.subarray(-16));
  return Buffer.concat([decipher.update(sealed.subarray(12, -16)), decipher.final()]);
}

/** `rows` maps the key table's ids to its bodies. */
export function decryptIndependently(
  rows: Record<string, string>,
  keyId: string,
  stored: string | Buffer,
  { context = '', masterKey = undefined } = {},
) {
  const bytes = typeof stored === 'string' ? Buffer.from(stored.slice(6), 'base64url') : stored.subarray(6);
  const message: any = ProtectedValue.decode(bytes);
  const address = createHash('sha256')
    .update(JSON.parse(rows.store).salt + keyId)
    .digest('hex')
    .slice(0, 32);
  const record = JSON.parse(rows[address]);
  const generation = Buffer.from(message.generation).toString('hex');
  if (record.destroyed.includes(generation)) return 'erased';
  const { material, master, branch } = record.keys.find(({ id }) => id === generation);
  let key = Buffer.from(material, 'base64');
  const storeId = JSON.parse(rows.store).id;
  const wrapper = branch
    ? openGcm(masterKey, Buffer.from(branch, 'base64'), Buffer.from(`branch:${storeId}`))
    : masterKey;
  if (master) key = openGcm(wrapper, key, Buffer.from(`${address}:${generation}`));
  const length = Buffer.alloc(4);
  length.writeUInt32BE(Buffer.byteLength(context));
  const aad = Buffer.concat([
    length,
    Buffer.from(context),
    bytes.subarray(0, bytes.length - message.sealed.length),
  ]);
  const plaintext = openGcm(key, Buffer.from(message.sealed), aad);
  return message.kind === 1 ? plaintext : plaintext.toString(message.kind === 2 ? 'utf16le' : 'utf8');
}
