import { describe, expect, it } from 'vitest';
import {
  DataSubjectId,
  DeepPersonalData,
  FieldEncryptingSerializer,
  JsonSerializer,
  keepLast,
  keepYear,
  PersonalData,
  PersonalDataType,
  ReplacementValueProvider,
  SerializedPersonalData,
  SubjectErasedException,
} from '../../lib/core';
import { ciphertext, describeOnBothCiphers, failureOf, kitOn, make, Note, sharedStore } from '../support/kit';

class Card {
  @DataSubjectId() id = 'a';
  @PersonalData({ replacement: keepLast(4) }) number = '4111111111111234';
  @PersonalData({ replacement: keepLast(4) }) short = '1234';
  @SerializedPersonalData({ replacement: keepYear() }) born = new Date('1984-03-09T12:00:00Z');
  @PersonalData({ replacement: keepYear() }) issued = '2019-07-01';
}
const ERASED_CARD = {
  number: '****1234',
  short: '****',
  born: new Date('1984-01-01T00:00:00Z'),
  issued: '2019-01-01',
};

describeOnBothCiphers('FieldEncrypter', (kit) => {
  it('leaves alone what it has no decorators for', async () => {
    const { encrypter } = kit();
    for (const value of [null, undefined, 'text', { text: 'x' }, [], [null, 1]]) {
      expect(encrypter.willProcess(value)).toBe(false);
      for (const method of ['encrypt', 'decrypt', 'replace'])
        expect(await encrypter[method](value)).toBe(value);
    }
    expect([encrypter.willProcess([[new Card()]]), encrypter.willProcess({}, { type: Card })]).toEqual([
      true,
      true,
    ]);
  });

  it('copies on request, with the class, also from a frozen object', async () => {
    const { encrypter } = kit();
    const note = Object.freeze(new Note('a', ['x']));
    const copy = await encrypter.encrypt(note, { copy: true });
    expect([copy instanceof Note, copy.text, note.text]).toEqual([true, [ciphertext], ['x']]);
  });

  it('changes nothing when it fails', async () => {
    const { encrypter, keys, write } = kit();
    await keys.eraseSubject('gone');
    for (const bad of [new Note('gone', 'x'), new Note('b', 5), Object.freeze(new Note('b', 'x'))]) {
      const batch = [new Note('a', ['x']), new Card(), bad];
      await failureOf(encrypter.encrypt(batch));
      expect(batch.slice(0, 2)).toStrictEqual([new Note('a', ['x']), new Card()]);
    }
    const stored = await write('a', 'x');
    const batch = [new Note('a', stored), new Note('a', stored.slice(0, -4))];
    await failureOf(encrypter.decrypt(batch));
    expect(batch[0].text).toBe(stored);
  });

  it('passes plaintext through, or rejects it', async () => {
    expect(await kit().read('a', 'clear')).toBe('clear');
    expect((await failureOf(kit({ plaintext: 'reject' }).read('a', 'clear'))).code).toBe('GDPR-6005');
    expect(await kit({ plaintext: 'reject' }).read('a', null)).toBeNull();
  });

  it('refuses new data for an erased subject, and takes back null and the replacement', async () => {
    const { encrypter, keys, write, read } = kit();
    const [old, card] = [await write('a', 'x'), await encrypter.encrypt(new Card())];
    await keys.eraseSubject('a');
    expect(await failureOf(write('a', 'new'))).toBeInstanceOf(SubjectErasedException);
    expect([await write('a', null), await write('a', old)]).toEqual([null, old]);
    expect(await read('a', await write('a', '[erased]'))).toBe('[erased]');
    await encrypter.decrypt(card);
    expect(await encrypter.decrypt(await encrypter.encrypt(card))).toMatchObject(ERASED_CARD);
  });
});

describe('replacement', () => {
  it.each(['default', 'axon'])(
    'keeps a year or the last characters, with or without a key (%s)',
    async (format) => {
      const shared = sharedStore();
      const { encrypter, keys } = kitOn(shared.engine(), { format });
      const stored = await encrypter.encrypt(new Card());
      shared.calls.length = 0;
      expect(await encrypter.replace(new Card())).toMatchObject(ERASED_CARD);
      expect(await encrypter.replace(stored, { copy: true })).toMatchObject(ERASED_CARD);
      expect(await encrypter.replace(new Card(), { groups: ['other'] })).toEqual(new Card());
      expect(shared.calls).toEqual([]);
      await keys.eraseSubject('a');
      expect(await encrypter.decrypt(stored)).toMatchObject(ERASED_CARD);
    },
  );

  it("asks the user's provider, with the field and the partial value", async () => {
    class Initials extends ReplacementValueProvider {
      partialValueForStorage(_field, value) {
        return Buffer.from(value[0]);
      }
      replacementValue({ owner, property, replacement }, partial) {
        return `${partial} ${owner.name}.${property} ${replacement}`;
      }
    }
    const { write, read, keys } = kitOn(undefined, { replacementValueProvider: new Initials() });
    const stored = await write('a', 'Ada');
    await keys.eraseSubject('a');
    expect(await read('a', stored)).toBe('A Note.text [erased]');
  });
});

describe('limits', () => {
  class Chain {
    @PersonalData() text = 'x';
    @DeepPersonalData() next: any;
  }
  const chainOf = (depth) =>
    Array.from({ length: depth }).reduce((next) => make(Chain, { next }), undefined) as Chain;
  const nestingOf = (depth) => Array.from({ length: depth }).reduce((inner) => [inner], 'x');

  it('takes 40 MB and a depth of 900', async () => {
    const { encrypter, write, read } = kitOn();
    const large = 'é'.repeat(20e6);
    expect((await read('a', await write('a', large))) === large).toBe(true);
    expect(JSON.stringify(await read('a', await write('a', nestingOf(900))))).toBe(
      JSON.stringify(nestingOf(900)),
    );
    const chain = await encrypter.encrypt(chainOf(900), { keyId: 'a', copy: true });
    expect(JSON.stringify(chain)).not.toContain('"x"');
  });

  it('refuses more, and leaves the object as it was', async () => {
    const { encrypter } = kitOn();
    const chain = chainOf(50_000);
    const notes = [new Note('a', 'x'), new Note('a', Buffer.alloc(64 * 2 ** 20 + 1))];
    for (const target of [chain, notes, new Note('a', nestingOf(50_000))]) {
      expect((await failureOf(encrypter.encrypt(target, { keyId: 'a' }))).code).toBe('GDPR-6006');
    }
    expect([chain.text, notes[0].text]).toEqual(['x', 'x']);
  });
});

describe('FieldEncryptingSerializer', () => {
  @PersonalDataType({ name: 'note.written', revision: '2' })
  class NoteWritten extends Note {}

  it('writes ciphertext under a stable name, and leaves its input alone', async () => {
    const serializer = new FieldEncryptingSerializer(kitOn().engine);
    const event = new NoteWritten('a', 'canary');
    const serialized = await serializer.serialize(event);
    expect(serialized).toMatchObject({ type: 'note.written', revision: '2' });
    expect([JSON.parse(serialized.data).text, event.text]).toEqual([ciphertext, 'canary']);
    expect(await serializer.deserialize(serialized)).toStrictEqual(event);
    expect((await serializer.serialize({ wrapped: [event] })).data).not.toContain('canary');
  });

  it('upcasts an older revision before it decrypts', async () => {
    const { encrypter, write } = kitOn();
    const json = new JsonSerializer({
      types: [{ type: NoteWritten, upcast: ({ id, body }) => ({ id, text: body }) }],
    });
    const data = JSON.stringify({ id: 'a', body: await write('a', 'old') });
    expect(
      await new FieldEncryptingSerializer(encrypter, json).deserialize({
        type: 'note.written',
        revision: '1',
        data,
      }),
    ).toEqual(new NoteWritten('a', 'old'));
  });

  it('lets cloning be replaced or switched off, but not lose the class', async () => {
    const { encrypter } = kitOn();
    const serialize = (clone, event) =>
      new FieldEncryptingSerializer(encrypter, undefined, { clone }).serialize(event);
    const event = new NoteWritten('a', 'x');
    await serialize((value) => new NoteWritten(value.id, value.text), event);
    expect(event.text).toBe('x');
    expect((await failureOf(serialize(structuredClone, event))).message).toMatch(/must keep the class/);
    await serialize(false, event);
    expect(event.text).toEqual(ciphertext);
  });

  it('reads many events with one look-up', async () => {
    const shared = sharedStore();
    const events = Array.from({ length: 500 }, (_, id) => new NoteWritten(id, 'x'));
    const serialized = await new FieldEncryptingSerializer(shared.engine()).serializeMany(events);
    const engine = shared.engine({ maxStalenessMs: 60_000 });
    await engine.open();
    shared.calls.length = 0;
    expect(await new FieldEncryptingSerializer(engine).deserializeMany(serialized)).toEqual(events);
    expect(shared.calls).toEqual(['read']);
  });
});
