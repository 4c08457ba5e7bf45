import { describe, expect, it } from 'vitest';
import { DataException, DataSubjectId, PersonalData } from '../../lib/core';
import { failureOf, kitOn, make, Note, sharedStore } from '../support/kit';

class ShopA {
  @DataSubjectId({ prefix: 'a' }) id = 12;
  @PersonalData() name = 'Ada';
}
class ShopA1 {
  @DataSubjectId({ prefix: 'a1' }) id = 2;
  @PersonalData() name = 'Bo';
}

describe('a prefix and an id that spell the key of another', () => {
  const setUp = async () => {
    const shared = sharedStore();
    const first = kitOn(shared.engine({ maxStalenessMs: 0 }));
    const stored = await first.encrypter.encrypt(new ShopA1());
    const nameNow = async () => (await first.encrypter.decrypt(stored, { copy: true })).name;
    return { shared, first, nameNow, second: kitOn(shared.engine({ maxStalenessMs: 0 })) };
  };

  it('are refused in a write, on any instance, also after a rotation and a reinstatement', async () => {
    const { first, second } = await setUp();
    const changes = [
      async () => undefined,
      () => first.keys.rotate('a12'),
      () => first.keys.deleteKey('a12').then(() => first.keys.reinstate('a12')),
    ];
    for (const change of changes) {
      await change();
      for (const { encrypter, write } of [first, second]) {
        for (const error of [
          await failureOf(encrypter.encrypt(new ShopA())),
          await failureOf(write('a12', 'x')),
        ]) {
          expect(error).toBeInstanceOf(DataException);
          expect(error.code).toBe('GDPR-6013');
        }
      }
    }
  });

  it('are not told that they were erased, when it was the other', async () => {
    const { encrypter, keys } = kitOn();
    await keys.eraseSubject(12, { of: ShopA });
    const errors = await Promise.all(
      [new ShopA(), new ShopA1()].map((shop) => failureOf(encrypter.encrypt(shop))),
    );
    expect(errors.map(({ code }) => code)).toEqual(['GDPR-6004', 'GDPR-6013']);
  });

  it('are refused when both are new in one call', async () => {
    const both = [new ShopA(), new ShopA1()];
    expect((await failureOf(kitOn().encrypter.encrypt(both))).message).toMatch(/6013: ShopA1.name/);
    expect(both).toEqual([new ShopA(), new ShopA1()]);
  });

  it('are refused in an erasure, which destroys nothing', async () => {
    const { second, nameNow } = await setUp();
    const { keys } = second;
    const calls = [
      keys.eraseSubject(12, { of: ShopA }),
      keys.previewErasure(12, { of: ShopA }),
      keys.eraseSubject('a12', { of: Note }),
      keys.eraseSubject('a12'),
    ];
    for (const error of await Promise.all(calls.map(failureOf))) expect(error.code).toBe('GDPR-4008');
    expect(await nameNow()).toBe('Bo');
    await keys.eraseSubject(2, { of: ShopA1 });
    expect(await nameNow()).toBe('');
  });

  it('cast no doubt on the erasure of a stranger with that id', async () => {
    const { second, nameNow } = await setUp();
    await second.keys.eraseSubject(12);
    expect(await nameNow()).toBe('Bo');
  });

  it('do not stop a whole key id, which says nothing of a prefix', async () => {
    class Memo {
      @PersonalData() text = 'x';
    }
    const { second, nameNow } = await setUp();
    for (const keyId of ['a12', 'a13']) await second.encrypter.encrypt(new Memo(), { keyId });
    await second.encrypter.encrypt(make(ShopA1, { id: 3 }));
    await second.keys.deleteKey('a12');
    expect(await nameNow()).toBe('');
  });
});
