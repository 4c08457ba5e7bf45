import { inspect } from 'node:util';
import { describe, expect, it } from 'vitest';
import { DataException, DataSubjectId, DeepPersonalData, PersonalData } from '../../lib/core';
import { ciphertext, failureOf, kitOn, make, Note, sharedStore } from '../support/kit';

describe('@DataSubjectId', () => {
  it.each([null, undefined, '', NaN, 1.5, 2 ** 53, {}, [], true, new Date(NaN), '\ud800'])(
    'refuses %o before any look-up',
    async (id) => {
      const shared = sharedStore();
      const { write, keys } = kitOn(shared.engine());
      for (const error of [await failureOf(write(id, 'x')), await failureOf(keys.eraseSubject(id as any))]) {
        expect(error).toBeInstanceOf(DataException);
        expect(error.code).toBe('GDPR-6001');
      }
      expect(shared.calls).toEqual([]);
    },
  );

  it.each([
    [4, '4'],
    [4n, 4],
    [0, '0'],
    ['A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'],
    [{ toString: () => 'c-1' }, 'c-1'],
    [Buffer.from([1, 171]), '01ab'],
  ])('gives %o and %o one key', async (first, second) => {
    const { write, read, keys } = kitOn();
    const stored = await write(first, 'x');
    expect(await read(second, stored)).toBe('x');
    await keys.eraseSubject(second);
    expect(await read(first, stored)).toBe('[erased]');
  });

  it('needs no id where there is no value', async () => {
    expect(await kitOn().write(null, null)).toBeNull();
  });

  it('splits a person by group and prefix, with several on one property', async () => {
    class Member {
      @DataSubjectId({ group: 'name', prefix: 'name-' })
      @DataSubjectId({ group: 'home', prefix: 'home-' })
      id = 913;
      @PersonalData({ group: 'name' }) name = 'Ada';
      @PersonalData({ group: 'home' }) home = 'Elm Street';
    }
    const { encrypter, keys } = kitOn();
    const member = await encrypter.encrypt(new Member());
    await keys.deleteKey('home-913');
    expect(await encrypter.decrypt(member)).toMatchObject({ name: 'Ada', home: '' });
  });

  it('takes the keys of a map or a record as the subjects of their values', async () => {
    class Meeting {
      @DataSubjectId() host = 'host';
      @PersonalData() topic = 'pay';
      @DataSubjectId({ scope: 'key' }) @PersonalData({ scope: 'value' }) votes = new Map([
        ['a', ['yes']],
        ['b', ['no']],
      ]);
      @DataSubjectId({ scope: 'key' }) @PersonalData({ scope: 'value' }) seats = { a: 'left', b: 'right' };
    }
    const { encrypter, keys } = kitOn();
    const meeting = await encrypter.encrypt(new Meeting());
    await keys.eraseSubject('a');
    expect({ ...(await encrypter.decrypt(meeting)) }).toEqual({
      host: 'host',
      topic: 'pay',
      votes: new Map([
        ['a', ['']],
        ['b', ['no']],
      ]),
      seats: { a: '', b: 'right' },
    });
  });

  it('lets a subclass and a nested object override the subject', async () => {
    class Line {
      @PersonalData() text = 'line';
    }
    class Forwarded extends Note {
      @DataSubjectId() sender = 'sender';
      @DeepPersonalData() line = new Line();
      @DeepPersonalData() quoted = new Note('author', 'quote');
    }
    const { encrypter, keys } = kitOn();
    const stored = await encrypter.encrypt(new Forwarded('reader', 'body'));
    await keys.eraseSubject('reader');
    expect(await encrypter.decrypt(stored, { copy: true })).toMatchObject({
      text: 'body',
      line: { text: 'line' },
    });
    await keys.eraseSubject('sender');
    expect(await encrypter.decrypt(stored)).toMatchObject({
      text: '[erased]',
      line: { text: '' },
      quoted: { text: 'quote' },
    });
  });

  it('uses preset key ids only where no decorator gives one', async () => {
    class Memo {
      @PersonalData() text = 'a';
      @PersonalData({ group: 'vault' }) pin = 'b';
      @DeepPersonalData() note = new Note('own', 'c');
    }
    const { encrypter, keys } = kitOn();
    const presets = { keyId: 'system', keyIds: { vault: 'vault' } };
    expect((await failureOf(encrypter.encrypt(new Memo()))).message).toMatch(
      /4005: Memo.text has no subject. Add @DataSubjectId/,
    );
    const memo = await encrypter.encrypt(new Memo(), presets);
    expect(memo).toMatchObject({ text: ciphertext, pin: ciphertext });
    await keys.deleteKey('system');
    expect(await encrypter.decrypt(memo, presets)).toMatchObject({ text: '', pin: 'b', note: { text: 'c' } });
  });

  it('keeps ids, values and keys out of errors, the store, receipts and inspection', async () => {
    const shared = sharedStore();
    const written = [];
    shared.around = (_method, call, args) => (written.push(args), call());
    const { write, read, keys, engine, encrypter } = kitOn(shared.engine());
    const id = 'canary@example.com';
    const stored = await write(id, 'canary text');
    const material = /"keys":\[.*?"material":"(.*?)"/.exec(
      written
        .flat(2)
        .map((row) => row?.body)
        .join(),
    )[1];
    const cached = inspect(engine.keys.cache.get(id, 0), { depth: 20, showHidden: true });
    expect(['SoftwareKey', material].map((text) => cached.includes(text))).toEqual([true, false]);
    const printed = [
      await failureOf(read(id, stored.slice(0, -3))),
      await failureOf(read('canary-2', stored)),
      await failureOf(encrypter.encrypt(make(Note, { id, text: new URL('https://example.com/canary') }))),
      await keys.eraseSubject(id, { reason: `asked by ${id.toUpperCase()}` }),
      await failureOf(write(id, 'canary again')),
      written,
    ];
    expect(inspect(printed, { depth: 20 })).not.toMatch(/canary/i);
  });
});
