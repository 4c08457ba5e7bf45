import { expect, it } from 'vitest';
import {
  DataSubjectId,
  FieldEncrypter,
  InMemoryCryptoEngine,
  KeyService,
  PersonalData,
} from '../../lib/core';

function classWith(subject: object, ...layers: object[]): any {
  class Pilot {
    @DataSubjectId(subject) id = 7;
    name = 'Ines';
  }
  for (const options of layers) PersonalData(options)(Pilot.prototype, 'name');
  return Pilot;
}

it.each(['default', 'axon'] as const)(
  'opens an event under an earlier prefix in the %s format',
  async (format) => {
    const engine = new InMemoryCryptoEngine();
    const encrypter = new FieldEncrypter(engine, { format });
    const Moved = classWith({ prefix: 'pilot-', previously: [{ prefix: '' }] }, {});
    class Old {
      @PersonalData() name = 'Ines';
    }
    const { name } = await encrypter.encrypt(new Old(), { keyId: '7' });
    const read = async () => (await encrypter.decrypt<any>(Object.assign(new Moved(), { name }))).name;
    expect(await read()).toBe('Ines');

    // No class is without a prefix, so the bare id can mean nobody else.
    const { keys } = await new KeyService(engine).eraseSubject(7);
    expect([keys.map(({ prefix }) => prefix), await read()]).toEqual([['', 'pilot-'], '']);
  },
);

it.each([
  [{ previously: [''] }, [{}], /previously must be a list/],
  [{ previously: { prefix: '' } }, [{}], /previously must be a list/],
  [{}, [{ rollout: 'done' }], /rollout must be/],
  [{}, [{}, { reencrypt: true, rollout: 'prepare' }], /a new layer needs none/],
  [{}, [{ rollout: 'migrate' }, { reencrypt: true, rollout: 'prepare' }], /different steps/],
])('refuses %j with %j', async (subject, layers, message) => {
  const Pilot = classWith({ prefix: 'other-', ...subject }, ...layers);
  await expect(new FieldEncrypter(new InMemoryCryptoEngine()).encrypt(new Pilot())).rejects.toThrow(message);
});
