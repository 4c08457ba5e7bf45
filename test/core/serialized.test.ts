import { Type } from 'class-transformer';
import { deserialize, serialize } from 'node:v8';
import { describe, expect, it } from 'vitest';
import { DataSubjectId, JsonSerializer, PersonalDataType, SerializedPersonalData } from '../../lib/core';
import { ciphertext, failureOf, kitOn, make } from '../support/kit';

class Box {
  @DataSubjectId() id = 'a';
  @SerializedPersonalData() value: any;
  valueEncrypted?: string;
}

@PersonalDataType({ name: 'money' })
class Money {
  constructor(public cents: bigint) {}
}

const VALUES = [
  [0, 0],
  [-0, 0],
  [NaN, 0],
  [1.5, 0],
  [false, false],
  [true, false],
  ['', ''],
  ['half \ud83d', ''],
  [2n ** 70n, 0n],
  [new Date(5), null],
  [Buffer.alloc(0), null],
  [new Uint8Array([1]), null],
  [new Money(5n), null],
  [[1, undefined, [new Date(1)]], []],
  [new Set([1n]), new Set()],
  [new Map([[{ a: 1 }, new Money(1n)]]), new Map()],
  [{ $type: 'Date', $value: 1, nested: { $type: 'money' } }, null],
  [JSON.parse('{"__proto__":{"x":1}}'), null],
];

describe.each(['default', 'axon'])('@SerializedPersonalData in the %s format', (format) => {
  it.each(VALUES)('brings back %o exactly, and %o after erasure', async (value, replacement) => {
    const { encrypter, keys } = kitOn(undefined, { format });
    const stored = await encrypter.encrypt(make(Box, { value }));
    expect(stored).toMatchObject({ value: null, valueEncrypted: expect.any(String) });
    expect(await encrypter.encrypt(stored, { copy: true })).toEqual(stored);
    const clear = await encrypter.decrypt(stored, { copy: true });
    expect(clear.value).toStrictEqual(value);
    expect(clear.valueEncrypted).toBeUndefined();
    await keys.eraseSubject('a');
    expect((await encrypter.decrypt(stored)).value).toStrictEqual(replacement);
    expect((await encrypter.decrypt(await encrypter.encrypt(stored))).value).toStrictEqual(replacement);
  });
});

describe('@SerializedPersonalData', () => {
  it('stores bytes in a named storage field', async () => {
    class Scan {
      @DataSubjectId() id = 'a';
      @SerializedPersonalData({ storageField: 'secret', storage: 'bytes' }) taken = new Date(7);
      secret?: Buffer;
    }
    const { encrypter } = kitOn();
    const stored = await encrypter.encrypt(new Scan());
    expect(stored.secret).toBeInstanceOf(Buffer);
    expect((await encrypter.decrypt(JSON.parse(JSON.stringify(stored)), { type: Scan })).taken).toEqual(
      new Date(7),
    );
  });

  it('encrypts a new clear value over old storage, and hides which boolean it holds', async () => {
    const { encrypter } = kitOn();
    const box = await encrypter.encrypt(make(Box, { value: true }));
    const { length } = box.valueEncrypted;
    await encrypter.encrypt(Object.assign(box, { value: false }));
    expect(box.valueEncrypted).toHaveLength(length);
    expect((await encrypter.decrypt(box)).value).toBe(false);
  });

  it('refuses clear text in the storage field', async () => {
    const { encrypter } = kitOn();
    for (const method of ['encrypt', 'decrypt']) {
      expect((await failureOf(encrypter[method](make(Box, { valueEncrypted: 'clear' })))).code).toBe(
        'GDPR-6003',
      );
    }
  });

  it('knows a class from @Type, and refuses what it could not bring back', async () => {
    class Spot {
      x = 1;
    }
    class Visit {
      @DataSubjectId() id = 'a';
      @SerializedPersonalData() @Type(() => Spot) spots = [new Spot()];
    }
    const { encrypter } = kitOn();
    expect((await encrypter.decrypt(await encrypter.encrypt(new Visit()))).spots[0]).toBeInstanceOf(Spot);
    const cycle: any = {};
    cycle.self = cycle;
    for (const value of [new Spot(), new URL('https://example.com'), /x/, () => 1, cycle]) {
      expect((await failureOf(encrypter.encrypt(make(Box, { value })))).message).toMatch(
        /600[69]: Box.value/,
      );
    }
  });

  it("takes the user's serializer, and keeps its errors from quoting the value", async () => {
    const serializer = {
      serialize: (value) => ({ type: 'v8', data: serialize(value) }),
      deserialize: ({ data }) => deserialize(data),
    };
    const { encrypter } = kitOn(undefined, { serializer });
    const stored = await encrypter.encrypt(make(Box, { value: /pattern/g }));
    expect(stored.valueEncrypted).toEqual(ciphertext);
    expect((await encrypter.decrypt(stored)).value).toEqual(/pattern/g);
    expect((await failureOf(encrypter.encrypt(make(Box, { value: () => 'canary' })))).message).not.toContain(
      'canary',
    );
  });

  it('lets no stored type name select code to run', () => {
    let runs = 0;
    @PersonalDataType()
    class Trap {
      constructor() {
        runs++;
      }
      set bait(_value) {
        runs++;
      }
    }
    const json = new JsonSerializer();
    expect(json.deserialize({ type: 'Trap', data: '{"bait":1}' })).toBeInstanceOf(Trap);
    expect(runs).toBe(0);
    for (const type of ['Function', 'constructor', '__proto__', 'process']) {
      expect(() => json.deserialize({ type, data: '{}' })).toThrow(/6009.*not known/);
    }
  });
});
