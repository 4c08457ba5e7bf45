import { describe, expect, it } from 'vitest';
import { DataSubjectId, FieldEncrypter, InMemoryCryptoEngine, PersonalData } from '../../lib/core';

class Member {
  @DataSubjectId() id = 'm1';
  @PersonalData() name = 'Ada';
}

describe('the option requirePersonalData', () => {
  const encrypter = new FieldEncrypter(new InMemoryCryptoEngine());
  const encrypt = (target: any, options = {}) =>
    encrypter.encrypt(target, { requirePersonalData: true, ...options });

  it.each([
    ['a plain copy', () => ({ ...new Member() })],
    ['an envelope that is not searched', () => ({ data: new Member() })],
    ['nothing', () => undefined],
    ['an instance with no value', () => Object.assign(new Member(), { name: null })],
  ])('refuses %s', (_name, target) => expect(encrypt(target())).rejects.toMatchObject({ code: 'GDPR-6025' }));

  it('refuses a list with one plain member, and changes no other', async () => {
    const list = [new Member(), [{ ...new Member() }]];
    await expect(encrypt(list)).rejects.toMatchObject({ code: 'GDPR-6025' });
    expect(list[0]).toEqual(new Member());
  });

  it('takes what it can encrypt, what is encrypted, and an empty list', async () => {
    const sealed = [
      await encrypt(await encrypt(new Member())),
      await encrypt({ ...new Member() }, { type: Member }),
      (await encrypt({ data: new Member() }, { search: true })).data,
    ];
    expect(sealed.filter(({ name }) => name === 'Ada')).toEqual([]);
    expect(await encrypt([])).toEqual([]);
  });
});
