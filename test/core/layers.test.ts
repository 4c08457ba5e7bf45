import { describe, expect, it } from 'vitest';
import { DataSubjectId, PersonalData } from '../../lib/core';
import { ciphertext, failureOf, kitOn } from '../support/kit';

class Diagnosis {
  @DataSubjectId() id = 'patient';
  @PersonalData() name = 'Ada';
  @PersonalData({ reencrypt: true, replacement: 'outer' })
  @PersonalData({ group: 'clinic', replacement: 'inner' })
  code = 'J45';
}
const keyIds = { clinic: 'clinic' };

describe.each(['default', 'axon'])('layers in the %s format', (format) => {
  it('are idempotent in both directions', async () => {
    const { encrypter } = kitOn(undefined, { format });
    const stored = await encrypter.encrypt(new Diagnosis(), { keyIds });
    expect(await encrypter.encrypt(stored, { keyIds, copy: true })).toEqual(stored);
    expect(await encrypter.decrypt(await encrypter.decrypt(stored, { keyIds }), { keyIds })).toEqual(
      new Diagnosis(),
    );
  });

  it.each([
    ['patient', 'outer'],
    ['clinic', 'inner'],
  ])('are erased by the key %s alone', async (keyId, replacement) => {
    const { encrypter, keys } = kitOn(undefined, { format });
    const stored = await encrypter.encrypt(new Diagnosis(), { keyIds });
    await keys.deleteKey(keyId);
    expect((await encrypter.decrypt(stored, { keyIds })).code).toBe(replacement);
  });

  it('can be put on and taken off one group at a time', async () => {
    const { encrypter } = kitOn(undefined, { format });
    const value = await encrypter.encrypt(new Diagnosis(), { keyIds, groups: ['clinic'] });
    const inner = value.code;
    expect([value.name, inner === 'J45']).toEqual(['Ada', false]);
    await encrypter.encrypt(value, { groups: [''] });
    expect(value.code.length).toBeGreaterThan(inner.length);
    for (let round = 0; round < 2; round++) {
      expect(await encrypter.decrypt(value, { groups: [''] })).toMatchObject({ name: 'Ada', code: inner });
    }
    expect((await encrypter.decrypt(value, { keyIds, groups: ['clinic'] })).code).toBe('J45');
  });
});

describe('layers', () => {
  it('may share a key, and a call overrides the default groups', async () => {
    class Twice {
      @DataSubjectId() id = 'a';
      @PersonalData({ reencrypt: true }) @PersonalData() text = 'x';
    }
    const { encrypter } = kitOn(undefined, { groups: ['none'] });
    expect((await encrypter.encrypt(new Twice())).text).toBe('x');
    const all = { groups: [''] };
    const stored = await encrypter.encrypt(new Twice(), all);
    expect(stored.text).toEqual(ciphertext);
    expect(await encrypter.encrypt(stored, { ...all, copy: true })).toEqual(stored);
    expect((await encrypter.decrypt(stored, all)).text).toBe('x');
    expect((await failureOf(encrypter.encrypt(new Twice(), { groups: 'name' }))).code).toBe('GDPR-4001');
  });
});
