// A program with no framework and no optional peer.
import {
  DataSubjectId,
  FieldEncrypter,
  InMemoryCryptoEngine,
  KeyService,
  PersonalData,
} from 'nestjs-gdpr/core';
import { assertNoClearPersonalData } from 'nestjs-gdpr/testing';

class Letter {
  constructor(
    @DataSubjectId() readonly sender: number,
    @PersonalData({ replacement: '[erased]' }) readonly name: string,
  ) {}
}

export async function mainJob() {
  const engine = new InMemoryCryptoEngine();
  const encrypter = new FieldEncrypter(engine);
  const stored = await encrypter.encrypt([new Letter(1, 'First Person'), new Letter(2, 'Second Person')]);
  assertNoClearPersonalData(stored);
  const names = async () => (await encrypter.decrypt(stored, { copy: true })).map(({ name }) => name).sort();
  const before = await names();
  await new KeyService(engine).eraseSubject(1);
  return { before, after: await names(), cipher: (await engine.health()).cipher };
}
