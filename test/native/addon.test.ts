import fc from 'fast-check';
import { spawnSync } from 'node:child_process';
import { expect, it } from 'vitest';
import { InMemoryCryptoEngine } from '../../lib/core';
import { nodeCryptoBackend } from '../../lib/core/cipher/gcm-backend';
import { nativeBackend } from '../../lib/core/cipher/native-backend';
import { describeWith } from '../support/needs';

const job = fc.record({
  keyAt: fc.constantFrom(0, 32),
  keyLength: fc.constantFrom(0, 16, 24, 32),
  aad: fc.nat(40),
  text: fc.nat(300),
  forgeAt: fc.option(fc.nat()),
});

describeWith('addon', 'the addon', () => {
  it('writes and reads the same bytes as node:crypto', () => {
    fc.assert(
      fc.property(
        fc.array(job, { maxLength: 12 }),
        fc.uint8Array({ minLength: 64, maxLength: 64 }),
        (list, random) => {
          let end = 0;
          const jobs = Int32Array.from(
            list.flatMap(({ keyAt, keyLength, aad, text }) => [
              keyAt,
              keyLength,
              end,
              end + aad,
              (end += aad + 28 + text),
            ]),
          );
          const [native, fallback] = [nativeBackend(), nodeCryptoBackend].map((backend) => {
            const [data, keys, authentic] = [
              Buffer.alloc(end, random),
              Buffer.from(random),
              new Uint8Array(list.length),
            ];
            backend.seal(data, keys, jobs, list.length);
            const sealed = Buffer.from(data);
            list.forEach(
              ({ forgeAt, aad, text }, at) =>
                forgeAt !== null && (data[jobs[5 * at + 2] + (forgeAt % (aad + 28 + text))] ^= 1),
            );
            backend.open(data, keys, jobs, list.length, authentic);
            return { sealed, data, authentic: [...authentic] };
          });
          expect(native).toEqual(fallback);
          expect(native.authentic).toEqual(
            list.map(({ forgeAt, keyLength }) => Number(forgeAt === null && keyLength > 0)),
          );
        },
      ),
      { seed: 7, numRuns: 500 },
    );
  });

  it('can be turned off, and the health check says so', async () => {
    expect((await new InMemoryCryptoEngine().health()).cipher).toBe('native');
    expect((await new InMemoryCryptoEngine({ native: false }).health()).cipher).toBe('node:crypto');
  });

  it('checks every length, and releases nothing forged, also in worker threads', () => {
    expect(
      spawnSync(process.execPath, ['test/native/exercise.cjs', '4'], { encoding: 'utf8' }),
    ).toMatchObject({ status: 0, stderr: '' });
  });
});

describeWith(['addon', 'valgrind'], 'the addon under valgrind', () => {
  it('touches no memory but its own, and loses none', () => {
    const flags = [
      '--leak-check=full',
      '--show-leak-kinds=definite',
      '--num-callers=30',
      '--keep-debuginfo=yes',
    ];
    const { status, stderr } = spawnSync(
      'valgrind',
      [...flags, process.execPath, '--jitless', 'test/native/exercise.cjs', '0'],
      // OpenSSL's assembly for GHASH clears registers in a way that valgrind cannot follow.
      { encoding: 'utf8', env: { ...process.env, OPENSSL_ia32cap: '~0x200000200000000' } },
    );
    expect([status, /ERROR SUMMARY/.test(stderr)]).toEqual([0, true]);
    // V8 has reports of its own, such as those of its stack scanning.
    expect(stderr.split(/\n==\d+== \n/).filter((report) => /gcm\.(node|c)\b/.test(report))).toEqual([]);
  }, 300_000);
});
