import fc from 'fast-check';
import { expect, it } from 'vitest';
import {
  DataSubjectId,
  DeepPersonalData,
  GdprException,
  keepLast,
  PersonalData,
  SerializedPersonalData,
} from '../../lib/core';
import { describeOnBothCiphers, make } from '../support/kit';

const RUNS = { seed: 20261221, numRuns: 150 };

class Node {
  @DataSubjectId() id: string;
  @PersonalData({ replacement: 'gone' }) value: any;
  @PersonalData({ replacement: keepLast(2), reencrypt: true }) @PersonalData({ group: 'inner' }) layered: any;
  @PersonalData({ scope: 'both' }) map: any;
  @SerializedPersonalData() anything: any;
  @DeepPersonalData() children: any;
}
const keyIds = { inner: 'inner' };

const text = fc.oneof(
  fc.string({ unit: 'binary' }),
  fc.string().map((rest) => `gdpr2:${rest}`),
  fc.base64String().map((rest) => `CAE${rest}`),
);
const leaf = fc.oneof(
  text,
  fc.uint8Array(),
  fc.uint8Array().map((bytes) => Buffer.from(bytes)),
  fc.constantFrom(null, undefined),
);
const few = <T>(item: fc.Arbitrary<T>) => fc.array(item, { maxLength: 3 });
const { node } = fc.letrec<any>((tie) => ({
  value: fc.oneof(
    { maxDepth: 3 },
    leaf,
    few(tie('value')),
    few(text).map((members) => new Set(members)),
  ),
  node: fc
    .record({
      id: fc.constantFrom('a', 'b', 'c'),
      value: tie('value'),
      layered: fc.string(),
      map: few(fc.tuple(text, tie('value'))).map((entries: any) => new Map(entries)),
      anything: fc.anything({ maxDepth: 2, withBigInt: true, withDate: true, withMap: true, withSet: true }),
      children: fc.oneof({ maxDepth: 2 }, fc.constant(null), few(tie('node'))),
    })
    .map((properties) => make(Node, properties)),
}));

const orOurException = (error) => expect(error).toBeInstanceOf(GdprException);

describeOnBothCiphers('for any input', (kit) => {
  it.each(['default', 'axon'])(
    'a graph comes back equal, and after erasure equals what replace gives (%s)',
    (format) =>
      fc.assert(
        fc.asyncProperty(node, async (graph: Node) => {
          const { encrypter, keys } = kit({ format });
          const stored = await encrypter.encrypt(graph, { keyIds, copy: true });
          expect(await encrypter.encrypt(stored, { keyIds, copy: true })).toEqual(stored);
          expect(await encrypter.decrypt(stored, { keyIds, copy: true })).toEqual(graph);
          const replaced = await encrypter.replace(graph, { copy: true });
          for (const id of 'abc') await keys.eraseSubject(id);
          expect(await encrypter.decrypt(stored, { keyIds })).toEqual(replaced);
        }),
        RUNS,
      ),
  );

  it('no change to one byte of a ciphertext yields a value', async () => {
    class Masked {
      @DataSubjectId() id = 'a';
      @PersonalData({ replacement: keepLast(2), context: 'c' }) value: any;
    }
    const { encrypter } = kit();
    await fc.assert(
      fc.asyncProperty(
        fc.oneof(fc.string(), fc.uint8Array()),
        fc.nat(),
        fc.integer({ min: 1, max: 255 }),
        async (value, at, mask) => {
          const stored = (await encrypter.encrypt(make(Masked, { value }))).value;
          const bytes = Buffer.from(stored, 'latin1');
          bytes[at % bytes.length] ^= mask;
          const altered = make(Masked, {
            value: typeof value === 'string' ? bytes.toString('latin1') : bytes,
          });
          await expect(encrypter.decrypt(altered)).rejects.toThrow(/GDPR-(6003|5002)/);
        },
      ),
      { ...RUNS, numRuns: 3000 },
    );
  });

  it('random bytes into either decoder give only our own exceptions', async () => {
    const { encrypter, write } = kit();
    const [ours, axon] = [
      await write('a', Buffer.from('x')),
      await kit({ format: 'axon' }).write('a', Buffer.from('x')),
    ];
    await fc.assert(
      fc.asyncProperty(
        fc.constantFrom(ours, axon),
        fc.nat(60),
        fc.uint8Array({ maxLength: 80, size: 'max' }),
        async (valid, keep, noise) => {
          const bytes = Buffer.concat([valid.subarray(0, keep), noise]);
          for (const value of [
            bytes,
            bytes.toString('base64'),
            `gdpr2:${bytes.subarray(6).toString('base64url')}`,
          ]) {
            for (const properties of [{ value }, { anythingEncrypted: value }]) {
              for (const method of ['decrypt', 'replace', 'encrypt'])
                await encrypter[method](make(Node, { id: 'a', ...properties })).catch(orOurException);
            }
          }
        },
      ),
      { ...RUNS, numRuns: 500 },
    );
  });
});
