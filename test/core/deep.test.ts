import { applyDecorators } from '@nestjs/common';
import { IntersectionType, OmitType, PartialType, PickType } from '@nestjs/mapped-types';
import { Exclude, Expose, instanceToPlain, plainToInstance, Transform, Type } from 'class-transformer';
import { describe, expect, it } from 'vitest';
import {
  DataSubjectId,
  DeepPersonalData,
  PersonalData,
  PersonalDataType,
  SerializedPersonalData,
} from '../../lib/core';
import { ciphertext, failureOf, kitOn, make, Note } from '../support/kit';

@PersonalDataType()
abstract class Contact {
  kind: string;
}
class Phone extends Contact {
  @PersonalData() number = '555';
}
class Desk extends Contact {
  floor = 'third';
}
class Holder {
  @DataSubjectId() id = 'a';
  @DeepPersonalData() any: any;
  @DeepPersonalData({ scope: 'value' }) byName: any;
  @DeepPersonalData()
  @Type(() => Contact, {
    discriminator: {
      property: 'kind',
      subTypes: [
        { name: 'phone', value: Phone },
        { name: 'desk', value: Desk },
      ],
    },
    keepDiscriminatorProperty: true,
  })
  contacts: Contact[];
}

describe('@DeepPersonalData', () => {
  it('follows polymorphic values through collections', async () => {
    const { encrypter } = kitOn();
    const build = () =>
      make(Holder, { any: [new Set([new Phone(), new Desk()])], byName: new Map([['home', new Phone()]]) });
    const stored = await encrypter.encrypt(build());
    expect([...stored.any[0]]).toMatchObject([{ number: ciphertext }, { floor: 'third' }]);
    expect(stored.byName.get('home').number).toEqual(ciphertext);
    expect(await encrypter.decrypt(stored)).toEqual(build());
  });

  it.each([false, true])('keeps shared references and cycles (copy: %s)', async (copy) => {
    const { encrypter } = kitOn();
    const [holder, phone] = [new Holder(), new Phone()];
    holder.any = [phone, phone, holder];
    const stored = await encrypter.encrypt(holder, { copy });
    expect([stored.any[0] === stored.any[1], stored.any[2] === stored, phone.number === '555']).toEqual([
      true,
      true,
      copy,
    ]);
    expect((await encrypter.decrypt(stored)).any[1].number).toBe('555');
  });

  it('refuses one object under two subjects', async () => {
    const phone = new Phone();
    const holders = ['a', 'b'].map((id) => make(Holder, { id, any: phone }));
    expect((await failureOf(kitOn().encrypter.encrypt(holders))).code).toBe('GDPR-6008');
    expect(phone.number).toBe('555');
  });

  it('refuses a plain object whose class cannot be known', async () => {
    class Vague {
      @DataSubjectId() id = 'a';
      @DeepPersonalData() @Type(() => Contact) contact: any = { number: '555' };
    }
    const { encrypter } = kitOn();
    for (const target of [
      make(Holder, { any: { number: '555' } }),
      make(Holder, { contacts: [{ kind: 'fax' }] }),
      new Vague(),
    ]) {
      expect((await failureOf(encrypter.encrypt(target))).message).toMatch(
        /4007: \w+\.\w+ holds a plain object of unknown class/,
      );
    }
    expect((await failureOf(encrypter.encrypt(make(Holder, { any: 'text' })))).code).toBe('GDPR-6002');
  });

  it('takes classes from @Type and its discriminator', async () => {
    const plain = {
      id: 'a',
      contacts: [
        { kind: 'phone', number: '555' },
        { kind: 'desk', floor: 'third' },
      ],
    };
    expect(await kitOn().encrypter.encrypt(plain, { type: Holder })).toMatchObject({
      contacts: [{ number: ciphertext }, { floor: 'third' }],
    });
  });

  it('searches envelopes on request, by instance or by @Type', async () => {
    class Page {
      @Expose({ name: 'rows' }) @Type(() => Note) items: Note[];
    }
    const { encrypter } = kitOn();
    const envelope = { items: [new Note('a', 'x')] };
    expect([encrypter.willProcess(envelope), encrypter.willProcess(envelope, { search: true })]).toEqual([
      false,
      true,
    ]);
    expect((await encrypter.encrypt(envelope, { search: true })).items[0].text).toEqual(ciphertext);
    const plain = await encrypter.encrypt({ rows: [{ id: 'a', text: 'x' }] }, { search: true, type: Page });
    expect(plain.rows[0].text).toEqual(ciphertext);
  });
});

describe('with class-transformer and Nest', () => {
  class Profile {
    @DataSubjectId() @Expose({ name: 'user_id' }) id: string;
    @PersonalData() @Expose({ name: 'full_name' }) name: string;
    @PersonalData() @Exclude() hidden: string;
    @PersonalData() @Transform(({ value }) => value?.trim(), { toClassOnly: true }) email: string;
    @PersonalData() photo: Buffer;
    @SerializedPersonalData() @Type(() => Date) born: Date;
    @DeepPersonalData() @Type(() => Phone) phone: Phone;
  }

  it('survives instanceToPlain, JSON and plainToInstance', async () => {
    const { encrypter } = kitOn();
    const input = {
      user_id: 'a',
      full_name: 'Ada',
      email: ' a@b.c ',
      photo: Buffer.from('png'),
      born: new Date(9),
      phone: {},
    };
    const profile = Object.assign(plainToInstance(Profile, input), { hidden: 'h' });
    const plain = JSON.parse(
      JSON.stringify(instanceToPlain(await encrypter.encrypt(profile, { copy: true }))),
    );
    expect(plain).toMatchObject({
      full_name: ciphertext,
      email: ciphertext,
      born: null,
      phone: { number: ciphertext },
    });
    expect(plain).not.toHaveProperty('hidden');
    expect(await encrypter.decrypt(plainToInstance(Profile, plain))).toEqual({
      ...profile,
      email: 'a@b.c',
      hidden: undefined,
    });
    expect(await encrypter.decrypt(plain, { type: Profile })).toMatchObject({ full_name: 'Ada' });
  });

  it('keeps mapped types protected', async () => {
    const { encrypter } = kitOn();
    const bases = [
      PartialType(Note),
      PickType(Note, ['id', 'text']),
      OmitType(Note, []),
      IntersectionType(Note, Phone),
      PartialType(PartialType(Note)),
    ];
    for (const Base of bases as any[]) {
      class Dto extends Base {}
      expect(await encrypter.encrypt(make(Dto, { id: 'a', text: 'x' }))).toMatchObject({ text: ciphertext });
    }
    class WithoutSubject extends OmitType(Note, ['id']) {}
    expect((await failureOf(encrypter.encrypt(make(WithoutSubject, { text: 'x' })))).code).toBe('GDPR-4005');
  });

  it("composes into users' own decorators", async () => {
    const Erasable = () => PersonalData({ replacement: 'gone' });
    const Sealed = () =>
      applyDecorators(PersonalData({ reencrypt: true }), PersonalData({ group: 'inner' }), Expose());
    class Card {
      @DataSubjectId() id = 'a';
      @Erasable() name = 'Ada';
      @Sealed() pin = '1234';
    }
    const { encrypter, keys } = kitOn();
    const options = { keyIds: { inner: 'bank' } };
    const stored = await encrypter.encrypt(new Card(), options);
    expect((await encrypter.decrypt(stored, { groups: [''], copy: true })).pin).toEqual(ciphertext);
    await keys.eraseSubject('a');
    expect(await encrypter.decrypt(stored, options)).toMatchObject({ name: 'gone', pin: '' });
  });
});
