import { readFileSync } from 'node:fs';
import protobuf from 'protobufjs';
import { describe, expect, it } from 'vitest';
import {
  DataSubjectId,
  InMemoryCryptoEngine,
  keepLast,
  PersonalData,
  SerializedPersonalData,
} from '../../lib/core';
import { SoftwareKey } from '../../lib/core/cipher/software-key';
import { sealAxon } from '../../lib/core/codec/formats/axon-format';
import { Kind } from '../../lib/core/codec/formats/payload';
import { AxonLayoutStore } from '../../lib/core/keys/store/axon-layout-store';
import { decryptIndependently } from '../support/independent-decrypter';
import { engineOver, failureOf, kitOn, make, sharedStore } from '../support/kit';

const { vectors } = JSON.parse(readFileSync('test/fixtures/axon-vectors.json', 'utf8'));

class Serialized {
  @DataSubjectId() id = 'a';
  @SerializedPersonalData() value: any;
}

function javaStore(keys: Record<string, string>) {
  const idle = async () => undefined;
  const read = async (ids) =>
    new Map<string, string>(ids.filter((id) => keys[id]).map((id) => [id, keys[id]]));
  return engineOver(
    new AxonLayoutStore({ batchSize: 10, open: idle, close: idle, create: idle, delete: idle, read }),
  );
}

describe('the Axon format', () => {
  it.each(vectors)('reproduces and decrypts the vector "$name"', async (vector: any) => {
    const { keyBase64, preIv, plaintext, partialValueBase64, typeName, typeRevision, ciphertextBase64 } =
      vector;
    const iv = Buffer.alloc(4);
    iv.writeUInt32BE(preIv >>> 0);
    const partial = Buffer.from(partialValueBase64, 'base64');
    const payload = {
      kind: typeName ? Kind.Serialized : Kind.Utf8,
      depth: 0,
      content: plaintext,
      partial,
      typeName,
      typeRevision,
    };
    expect((await sealAxon(new SoftwareKey(0, keyBase64), payload, iv)).toString('base64')).toBe(
      ciphertextBase64,
    );

    const serializer = { deserialize: ({ type, data }) => `${type} ${data}` };
    const { encrypter, read } = kitOn(javaStore({ a: keyBase64 }), { serializer });
    if (!typeName) return expect(await read('a', ciphertextBase64)).toBe(plaintext);
    expect((await encrypter.decrypt(make(Serialized, { valueEncrypted: ciphertextBase64 }))).value).toBe(
      `${typeName} ${plaintext}`,
    );
  });

  it('takes a missing or different key for erasure, and reads JSON of a Java type', async () => {
    const [basic, java] = [vectors[0], vectors.at(-1)];
    expect(await kitOn(javaStore({})).read('a', basic.ciphertextBase64)).toBe('[erased]');
    expect(
      await kitOn(javaStore({ a: Buffer.alloc(32).toString('base64') })).read('a', basic.ciphertextBase64),
    ).toBe('[erased]');
    const { encrypter } = kitOn(javaStore({ a: java.keyBase64 }));
    expect(
      (await encrypter.decrypt(make(Serialized, { valueEncrypted: java.ciphertextBase64 }))).value,
    ).toEqual({ a: 1 });
  });

  it.each([128, 192, 256] as const)(
    'is written on request with %i-bit keys, and always read',
    async (keyLength) => {
      const engine = new InMemoryCryptoEngine({ keyLength });
      const stored = await kitOn(engine, { format: 'axon' }).write('a', 'Zoë');
      const message = protobuf
        .loadSync('proto/axon.proto')
        .lookupType('EncryptedFieldData')
        .decode(Buffer.from(stored, 'base64'));
      expect(message).toMatchObject({ version: 1, ciphertext: expect.objectContaining({ length: 16 }) });
      expect(await kitOn(engine).read('a', stored)).toBe('Zoë');
    },
  );

  it('refuses what it cannot express', async () => {
    class Bound {
      @DataSubjectId() id = 'a';
      @PersonalData({ context: 'c' }) text = 'x';
    }
    const { encrypter, write } = kitOn(undefined, { format: 'axon' });
    expect((await failureOf(encrypter.encrypt(new Bound()))).code).toBe('GDPR-4010');
    expect((await failureOf(write('a', '\ud800'))).code).toBe('GDPR-6002');
  });
});

describe('the default format', () => {
  class Everything {
    @DataSubjectId({ prefix: 'p-' }) id = 7;
    @PersonalData({ context: 'größe', replacement: keepLast(2) }) text = 'Zoë 🙂';
    @PersonalData() half = '\ud83d';
    @PersonalData() bytes = Buffer.alloc(300, 1);
    @SerializedPersonalData() date = new Date(0);
    dateEncrypted: string;
  }

  it.each([undefined, Buffer.alloc(32, 9)])(
    'can be decrypted without this library (%#)',
    async (masterKey) => {
      const shared = sharedStore();
      const rows = {};
      shared.around = (method, call, [given]) => {
        if (method === 'create' || method === 'replace')
          for (const { address, body } of [given].flat()) rows[address] = body;
        return call();
      };
      const { encrypter, keys } = kitOn(shared.engine({ masterKey }));
      const stored = await encrypter.encrypt(new Everything());
      const open = (value, context?) => decryptIndependently(rows, 'p-7', value, { context, masterKey });
      expect([
        open(stored.text, 'größe'),
        open(stored.half),
        open(stored.bytes),
        open(stored.dateEncrypted),
      ]).toEqual(['Zoë 🙂', '\ud83d', Buffer.alloc(300, 1), '"1970-01-01T00:00:00.000Z"']);
      await keys.deleteKey('p-7');
      expect(open(stored.half)).toBe('erased');
    },
  );
});
