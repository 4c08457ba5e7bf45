import { FieldEncrypter } from 'nestjs-gdpr/core';
import { Pkcs11CryptoEngine } from 'nestjs-gdpr/pkcs11';
import { execFileSync } from 'node:child_process';
import { existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { median } from './measure.mjs';
import { checkSealed, personOf } from './people.mjs';

const library = process.env.GDPR_TEST_SOFTHSM_LIBRARY ?? '/usr/lib/softhsm/libsofthsm2.so';
const SIZES = [30, 300];

/** A token searches all of its objects for each look-up, so a new subject costs more the more there are. */
export default async function* hsm() {
  if (!existsSync(library)) return console.error('Skipped: hsm [needs SoftHSM2]');
  const folder = mkdtempSync(join(tmpdir(), 'nestjs-gdpr-'));
  process.env.SOFTHSM2_CONF = join(folder, 'conf');
  writeFileSync(process.env.SOFTHSM2_CONF, `directories.tokendir = ${folder}\nlog.level = ERROR\n`);
  execFileSync('softhsm2-util', '--init-token --free --label bench --pin 1234 --so-pin 5678'.split(' '));
  const encrypter = new FieldEncrypter(new Pkcs11CryptoEngine({ library, tokenLabel: 'bench', pin: '1234' }));
  const times = [];
  try {
    while (times.length < SIZES.at(-1)) {
      const started = performance.now();
      checkSealed([await encrypter.encrypt(personOf(String(times.length)))]);
      if (SIZES.includes(times.push(performance.now() - started)))
        yield {
          measure: `SoftHSM2: a new subject at ${times.length} keys, ms`,
          value: median(times.slice(-11)),
        };
    }
  } finally {
    await encrypter.engine.close();
    rmSync(folder, { recursive: true });
  }
}
