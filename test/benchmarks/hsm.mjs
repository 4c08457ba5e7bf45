import { FieldEncrypter } from 'nestjs-gdpr/core';
import { Pkcs11CryptoEngine } from 'nestjs-gdpr/pkcs11';
import { median } from './measure.mjs';
import { checkSealed, personOf } from './people.mjs';
import { createToken } from './token.mjs';

const SIZES = [30, 300];

/** A token searches all of its objects for each look-up, so a new subject costs more the more there are. */
export default async function* hsm() {
  const token = createToken();
  if (!token) return console.error('Skipped: hsm [needs SoftHSM2]');
  const encrypter = new FieldEncrypter(new Pkcs11CryptoEngine(token.options));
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
    token.remove();
  }
}
