import { describe, expect, it } from 'vitest';
import { DataSubjectId, InMemoryCryptoEngine, PersonalData } from '../../lib/core';
import { CIPHERTEXT, failureOf, kitOn, make } from '../support/kit';
import { wrappableStore } from '../support/kms/kit';

async function setUp() {
  const engine = new InMemoryCryptoEngine();
  const axon = kitOn(engine, { format: 'axon' });
  return { engine, axon, inAxonFormat: await axon.write('a', 'x') };
}

describe('readFormats', () => {
  it('refuses a format that it leaves out, whether the subject is alive, erased or unknown', async () => {
    const { engine, axon, inAxonFormat } = await setUp();
    const { read, write } = kitOn(engine, { readFormats: ['default'] });
    await axon.keys.eraseSubject('erased');
    for (const id of ['a', 'erased', 'unknown'])
      expect((await failureOf(read(id, inAxonFormat))).code).toBe('GDPR-6055');
    const onlyAxon = kitOn(engine, { format: 'axon', readFormats: ['axon'] });
    expect(await onlyAxon.read('a', inAxonFormat)).toBe('x');
    expect((await failureOf(onlyAxon.read('a', await write('a', 'x')))).code).toBe('GDPR-6055');
  });

  it('takes such a value as typed text when it encrypts, and leaves text that only starts like one', async () => {
    const { engine, inAxonFormat } = await setUp();
    const { read, write } = kitOn(engine, { readFormats: ['default'] });
    const stored = await write('a', inAxonFormat);
    expect(stored).toMatch(CIPHERTEXT);
    expect([await read('a', stored), await read('a', 'CAESAR')]).toEqual([inAxonFormat, 'CAESAR']);
  });

  it('also holds for an inner layer', async () => {
    class Shared {
      @DataSubjectId({ group: 'one' }) one = 'a';
      @DataSubjectId({ group: 'two' }) two = 'b';
      @PersonalData({ group: 'one' }) @PersonalData({ group: 'two', reencrypt: true }) text = 'x';
    }
    const { engine, axon } = await setUp();
    const inner = await axon.encrypter.encrypt(new Shared(), { groups: ['one'] });
    const both = await kitOn(engine).encrypter.encrypt(inner);
    expect(both.text).toMatch(CIPHERTEXT);
    expect((await kitOn(engine).encrypter.decrypt(make(Shared, both))).text).toBe('x');
    expect((await failureOf(kitOn(engine, { readFormats: ['default'] }).encrypter.decrypt(both))).code).toBe(
      'GDPR-6055',
    );
  });

  it.each([[[]], [['axon']], [['default', 'java']], ['default']])('refuses %j', (readFormats) => {
    expect(() => kitOn(undefined, { readFormats })).toThrow(/^GDPR-4001: The option readFormats/);
  });
});

describe("an Axon-format value under a key that is not its subject's", () => {
  it('throws if the subject was never erased, also after a rotation', async () => {
    const { axon, inAxonFormat } = await setUp();
    await axon.write('b', 'x');
    expect((await failureOf(axon.read('b', inAxonFormat))).code).toBe('GDPR-5002');
    await axon.keys.rotate('b');
    expect((await failureOf(axon.read('b', inAxonFormat))).code).toBe('GDPR-5002');
  });

  it("throws if only one of the subject's retention keys was destroyed", async () => {
    const store = wrappableStore();
    const { engine, write } = store.instance();
    await write('b', 'x');
    const address = engine.keys.header.addressOf('b');
    store.put(address, { ...store.bodyAt(address), destroyed: ['0123456789ab'] });
    expect((await failureOf(store.instance().read('b', (await setUp()).inAxonFormat))).code).toBe(
      'GDPR-5002',
    );
  });

  it('reads as erased if the subject has no key, is erased or was reinstated', async () => {
    const { axon, inAxonFormat } = await setUp();
    expect(await axon.read('unknown', inAxonFormat)).toBe('[erased]');
    await axon.keys.eraseSubject('a');
    expect(await axon.read('a', inAxonFormat)).toBe('[erased]');
    await axon.keys.reinstate('a');
    expect(await axon.read('a', inAxonFormat)).toBe('[erased]');
  });

  it('reads as erased if foreignAxonKeys asks for that', async () => {
    const { engine, axon, inAxonFormat } = await setUp();
    await axon.write('b', 'x');
    expect(await kitOn(engine, { foreignAxonKeys: 'erased' }).read('b', inAxonFormat)).toBe('[erased]');
  });
});
