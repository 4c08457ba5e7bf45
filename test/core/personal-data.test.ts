import { expect, it } from 'vitest';
import { DataSubjectId, PersonalData } from '../../lib/core';
import { CIPHERTEXT, ciphertext, describeOnBothCiphers, failureOf, make, Note } from '../support/kit';

class Maps {
  @DataSubjectId() id = 'a';
  @PersonalData({ scope: 'key', replacement: '?' }) keys: any;
  @PersonalData({ scope: 'value' }) values: any;
  @PersonalData({ scope: 'both' }) both: any;
}

describeOnBothCiphers('@PersonalData', (kit) => {
  it.each([
    null,
    undefined,
    '',
    ' ',
    'Zoë 🙂',
    '\0',
    'half \ud83d',
    Buffer.alloc(0),
    Buffer.from([0, 255]),
    new Uint8Array([7]),
  ])('brings back %o exactly', async (value) => {
    const { write, read } = kit();
    const stored = await write('a', value);
    if (value != null) expect(stored.length).toBeGreaterThan(40);
    expect(stored?.constructor).toBe(value?.constructor);
    expect(await read('a', stored)).toStrictEqual(value);
  });

  it('needs at most 100 characters for 27 bytes, and never repeats itself', async () => {
    const { write } = kit();
    const stored = await Promise.all(Array.from({ length: 3000 }, () => write('a', 'x'.repeat(27))));
    expect(stored[0]).toMatch(CIPHERTEXT);
    expect(stored[0].length).toBeLessThanOrEqual(100);
    expect(new Set(stored).size).toBe(3000);
  });

  it('goes through any nesting of collections in place, and keeps their order', async () => {
    const { write, read } = kit();
    const build = () => [
      new Set(['z', 'a', 'm']),
      [[Buffer.from('b'), null]],
      new Map([['k', { deep: 'v' }]]),
    ];
    const value = build();
    expect(await write('a', value)).toBe(value);
    expect([...(value[0] as Set<string>)]).toEqual([ciphertext, ciphertext, ciphertext]);
    expect([...(value[2] as any)]).toEqual([[ciphertext, expect.any(Object)]]);
    expect(await read('a', value)).toEqual(build());
    expect([...(value[0] as Set<string>)]).toEqual(['z', 'a', 'm']);
  });

  it.each([
    ['maps', (entries) => new Map(entries), (map) => [...map]],
    ['records', Object.fromEntries, Object.entries],
  ])('encrypts the side of %s that the scope names', async (_name, build: any, entriesOf: any) => {
    const { encrypter } = kit();
    const entries = [
      ['y', '1'],
      ['__proto__', '2'],
    ];
    const maps = await encrypter.encrypt(
      make(Maps, { keys: build(entries), values: build(entries), both: build(entries) }),
    );
    expect(entriesOf(maps.keys)).toEqual([
      [ciphertext, '1'],
      [ciphertext, '2'],
    ]);
    expect(entriesOf(maps.values)).toEqual([
      ['y', ciphertext],
      ['__proto__', ciphertext],
    ]);
    expect(entriesOf(maps.both)[0]).toEqual([ciphertext, ciphertext]);
    await encrypter.decrypt(maps);
    expect([maps.keys, maps.values, maps.both].map(entriesOf)).toEqual([entries, entries, entries]);
  });

  it('lets erased map keys and set members fall together, with the last value', async () => {
    const { encrypter, keys, write, read } = kit();
    const maps = await encrypter.encrypt(
      make(Maps, {
        keys: new Map([
          ['x', 1],
          ['y', 2],
        ]),
      }),
    );
    const [set, array] = [await write('a', new Set(['x', 'y'])), await write('a', ['x', Buffer.from('y')])];
    await keys.eraseSubject('a');
    expect((await encrypter.decrypt(maps)).keys).toEqual(new Map([['?', 2]]));
    expect(await read('a', set)).toEqual(new Set(['[erased]']));
    expect(await read('a', array)).toEqual(['[erased]', null]);
  });

  it('replaces a frozen collection with a frozen copy', async () => {
    const frozen = Object.freeze(['x']);
    const stored = await kit().write('a', frozen);
    expect([frozen, stored, Object.isFrozen(stored)]).toEqual([['x'], [ciphertext], true]);
  });

  it.each([0, false, 1n, new Date(), [1], new Float32Array(1), Symbol('s'), () => 'x'])(
    'refuses %o, and names the fix',
    async (value) => {
      expect((await failureOf(kit().write('a', value))).message).toMatch(
        /6002: Note.text holds .*@SerializedPersonalData/,
      );
    },
  );

  it('refuses a map with no scope, and a scope with no map', async () => {
    const { write, encrypter } = kit();
    expect((await failureOf(write('a', new Map([['k', 'v']])))).message).toMatch(
      /Note.text: .* needs a scope/,
    );
    expect((await failureOf(write('a', { k: 'v' }))).message).toMatch(/needs a scope/);
    expect((await failureOf(encrypter.encrypt(make(Maps, { keys: 'text' })))).message).toMatch(
      /Maps.keys: a scope is for/,
    );
  });

  it('binds a context, and otherwise lets a property be renamed', async () => {
    class Labelled {
      @DataSubjectId() id = 'a';
      @PersonalData({ context: 'iban' }) iban: string;
      @PersonalData({ context: 'nick' }) nick: string;
      @PersonalData() renamed: string;
    }
    const { encrypter, write } = kit();
    const { iban } = await encrypter.encrypt(make(Labelled, { iban: 'DE02' }));
    const renamed = await write('a', 'kept');
    expect(await encrypter.decrypt(make(Labelled, { iban, renamed }))).toMatchObject({
      iban: 'DE02',
      renamed: 'kept',
    });
    for (const moved of [{ nick: iban }, { renamed: iban }]) {
      expect((await failureOf(encrypter.decrypt(make(Labelled, moved)))).code).toBe('GDPR-6003');
    }
  });

  it("returns typed text that looks like ciphertext, or is another subject's, as typed", async () => {
    const { write, read, keys, encrypter } = kit();
    const [foreign, own, gone] = [
      await write('other', 'secret'),
      await write('a', 'x'),
      await write('gone', 'x'),
    ];
    const axon = await kit({ format: 'axon' }).write('a', 'x');
    await keys.eraseSubject('gone');
    for (const typed of [
      'gdpr2:',
      'gdpr2:CAISB' + 'A'.repeat(70),
      foreign,
      gone,
      axon,
      own.slice(0, -2),
      'CAESAR',
    ]) {
      const stored = await write('a', typed);
      expect(stored).not.toBe(typed);
      expect((await encrypter.encrypt(new Note('a', stored))).text).toBe(stored);
      expect(await read('a', stored)).toBe(typed);
    }
  });

  it('throws on altered, cut or foreign ciphertext, and reads none as erased', async () => {
    const { write, read } = kit();
    const stored = await write('a', 'some text');
    await write('b', 'x');
    const flipped = stored.slice(0, 50) + (stored[50] === 'A' ? 'B' : 'A') + stored.slice(51);
    for (const damaged of [
      flipped,
      stored.slice(0, -1),
      stored.slice(0, 20),
      `${stored}AA`,
      `x${stored.slice(1)}`,
    ]) {
      expect((await failureOf(read('a', damaged))).code).toBe('GDPR-6003');
    }
    expect((await failureOf(read('b', stored))).code).toBe('GDPR-5002');
    expect((await failureOf(kit().read('a', stored))).code).toBe('GDPR-5002');
  });
});
