import { Type } from 'class-transformer';
import { describe, expect, it } from 'vitest';
import {
  DataSubjectId,
  DeepPersonalData,
  FieldEncryptingSerializer,
  keepLast,
  PersonalData,
  replacedFieldsOf,
  SerializedPersonalData,
  SubjectRestrictedException,
} from '../../lib/core';
import { MessageCodec } from '../../lib/core/spi';
import { failureOf, kitOn, make, Note } from '../support/kit';

class Friend {
  @DataSubjectId() id: string;
  @PersonalData() name: string;
}

class Profile {
  @DataSubjectId() id: string;
  @PersonalData({ replacement: keepLast(4) }) card: string;
  @PersonalData() phones: string[];
  @PersonalData() tags: Set<string>;
  @SerializedPersonalData() born: Date;
  @SerializedPersonalData() height: number;
  @DeepPersonalData() @Type(() => Friend) friend: Friend;
}

class Layered {
  @DataSubjectId() id = 'a';
  @DataSubjectId({ group: 'tenant' }) tenant = 't';
  @PersonalData({ group: 'tenant', reencrypt: true }) @PersonalData() text = 'secret';
}

const profile = (more = {}) =>
  make(Profile, {
    ...{ id: 'a', card: '1234567890', phones: ['1', '2'], born: new Date(5), height: 170 },
    ...{ friend: make(Friend, { id: 'b', name: 'Bob' }), ...more },
  });

async function restricted(more = {}) {
  const kit = kitOn();
  const stored = await kit.encrypter.encrypt(profile(more));
  await kit.keys.restrict('a');
  return { ...kit, stored, object: await kit.encrypter.decrypt(stored, { copy: true }) };
}

describe('a restricted value', () => {
  it('reads as its replacement, and no other subject does', async () => {
    const { object } = await restricted();
    const card = expect.stringMatching(/^\D*7890$/);
    expect(object).toEqual(profile({ card, phones: ['', ''], born: null, height: 0 }));
    const cause = 'restricted';
    expect(replacedFieldsOf(object)).toEqual({ card: cause, phones: cause, born: cause, height: cause });
    expect(replacedFieldsOf(object.friend)).toEqual({});
  });

  it('is withheld by the serializer and in messages', async () => {
    const { encrypter, keys } = kitOn();
    const [serializer, messages] = [new FieldEncryptingSerializer(encrypter), new MessageCodec(encrypter)];
    const serialized = await serializer.serialize(new Note('a', 'secret'));
    const sent = JSON.stringify(await messages.encrypt(new Note('a', 'secret'), undefined));
    const read = async () =>
      [
        await serializer.deserialize(serialized),
        await messages.decrypt(JSON.parse(sent), { type: Note }, ''),
      ].map((note: Note) => [note.text, replacedFieldsOf(note).text]);
    await keys.restrict('a');
    expect(await read()).toEqual(Array(2).fill(['[erased]', 'restricted']));
    expect(await keys.withAccess('audit', read)).toEqual(Array(2).fill(['secret', undefined]));
    expect(await failureOf(serializer.serialize(new Note('a', 'new')))).toBeInstanceOf(
      SubjectRestrictedException,
    );
  });

  it.each(['a', 't'])('is withheld if the subject of either layer is restricted (%s)', async (id) => {
    const { encrypter, keys } = kitOn();
    const stored = await encrypter.encrypt(new Layered());
    await keys.restrict(id);
    const read = await encrypter.decrypt(stored, { copy: true });
    expect([read.text, (await failureOf(encrypter.encrypt(new Layered()))).code]).toEqual(['', 'GDPR-6030']);
    expect(await encrypter.encrypt(read)).toEqual(stored);
  });

  it('cannot be written, not even as its replacement, but its ciphertext passes', async () => {
    const { write, encrypter, stored } = await restricted();
    for (const text of ['new', '[erased]'])
      expect((await failureOf(write('a', text))).code).toBe('GDPR-6030');
    expect(await encrypter.encrypt(stored, { copy: true })).toEqual(stored);
  });
});

describe('an object that was decrypted during a restriction', () => {
  it.each([false, true])('gets its ciphertext back when it is encrypted (lifted: %s)', async (isLifted) => {
    const { encrypter, keys, object } = await restricted();
    if (isLifted) await keys.unrestrict('a');
    const again = [await encrypter.encrypt(object, { copy: true }), await encrypter.encrypt(object)];
    await encrypter.encrypt(object);
    await keys.unrestrict('a');
    expect(await encrypter.decrypt(again)).toEqual([profile(), profile()]);
  });

  it('takes new values once the restriction is lifted', async () => {
    const { encrypter, keys, object } = await restricted();
    await keys.unrestrict('a');
    const changes = { card: '999', phones: ['3'], born: new Date(6) };
    expect(await encrypter.decrypt(await encrypter.encrypt(Object.assign(object, changes)))).toEqual(
      profile(changes),
    );
  });

  it.each([
    ['a list was edited', {}, (object) => object.phones.push('3')],
    ['the members of a set fell together', { tags: new Set(['x', 'y']) }, () => undefined],
    ['it has another subject', {}, (object) => (object.id = 'z')],
  ])('is refused if %s', async (_what, more, change) => {
    const { encrypter, keys, object } = await restricted(more);
    await keys.unrestrict('a');
    change(object);
    expect((await failureOf(encrypter.encrypt(object))).code).toBe('GDPR-6030');
  });
});
