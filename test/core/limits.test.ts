import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, it } from 'vitest';
import { DataSubjectId, DeepPersonalData } from '../../lib/core';
import { failureOf, kitOn, make } from '../support/kit';

const PROGRAM = `
  const { DataSubjectId, FieldEncrypter, InMemoryCryptoEngine, PersonalData, SerializedPersonalData } = require('./dist/without-nest');
  class Guest { id = 'a'; }
  DataSubjectId()(Guest.prototype, 'id');
  PersonalData()(Guest.prototype, 'list');
  PersonalData({ scope: 'both' })(Guest.prototype, 'map');
  SerializedPersonalData()(Guest.prototype, 'whole');
  const doubled = (times) => Array.from({ length: times }).reduce((inner) => [inner, inner], []);
  const cases = {
    'many members': () => ({ list: Array(1_000_001).fill('x') }),
    'many entries': () => ({ map: new Map(Array.from({ length: 500_001 }, (_, n) => [String(n), 'x'])) }),
    'a sparse list': () => ({ list: Array(4e9) }),
    'one text many times': () => ({ list: Array(700).fill('x'.repeat(1 << 20)) }),
    'long text': () => ({ whole: 'x'.repeat(200 << 20) }),
    'text that JSON escapes': () => ({ whole: '\\0'.repeat(60 << 20) }),
    'one key many times': () => ({ whole: Array(700).fill({ ['k'.repeat(1 << 20)]: 1 }) }),
    'one buffer many times': () => ({ whole: Array(700).fill(Buffer.alloc(1 << 19)) }),
    'a graph that doubles': () => ({ whole: doubled(40) }),
    'a sparse serialized list': () => ({ whole: Array(4e9) }),
  };
  (async () => {
    const encrypter = new FieldEncrypter(new InMemoryCryptoEngine());
    for (const [name, build] of Object.entries(cases))
      console.log(name, await encrypter.encrypt(Object.assign(new Guest(), build())).then(() => 'passed', ({ code }) => code));
  })();
`;

it('refuses what is past a limit on a heap of 512 MB', async () => {
  const { stdout } = await promisify(execFile)(process.execPath, ['--max-old-space-size=512', '-e', PROGRAM]);
  const lines = stdout.trim().split('\n');
  expect(lines).toHaveLength(10);
  expect(lines.filter((line) => !line.endsWith('GDPR-6006'))).toEqual([]);
});

it('counts members across nesting, and still opens more of them than it would write', async () => {
  class Crowd {
    @DataSubjectId() id = 'a';
    @DeepPersonalData() groups: any;
  }
  const { encrypter } = kitOn();
  const crowdOf = (size) => make(Crowd, { groups: [0, 1].map(() => Array(size).fill(new Crowd())) });
  await encrypter.encrypt(crowdOf(499_999));
  expect((await failureOf(encrypter.encrypt(crowdOf(500_000)))).message).toContain(
    'Crowd.groups has more than 1,000,000 members',
  );
  await encrypter.decrypt(crowdOf(500_000));
});
