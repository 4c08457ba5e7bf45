import { KeyVanishedException } from '../cipher/data-key';
import { ErrorCode, KeyStoreUnavailableException } from '../exceptions';
import type { EngineRuntime } from '../keys/engine-runtime';
import type { KeySession } from '../keys/cache/key-session';
import type { PersonalValue } from '../codec/personal-value';
import type { Walk } from './walk/walk';
import { writeBackPaced } from './walk/write-back';
import { Decryption } from '../codec/decryption';
import { Encryption } from '../codec/encryption';
import { replaceValues } from '../codec/replacement';
import type { Settings } from '../codec/settings';

const MOST_ATTEMPTS = 10;

/** Takes a walk to its end: collect, fetch the keys together, transform, and write back all or nothing. */
export async function runPipeline(walk: Walk, keys: EngineRuntime, settings: Settings): Promise<void> {
  const walking = walk.finish();
  if (walking) await walking;
  const { values, purpose } = walk;
  if (values.length === 0) return;
  if (purpose === 'replace') await replaceValues(values, settings);
  else {
    const Operation = purpose === 'encrypt' ? Encryption : Decryption;
    await withKeys(keys, values, (session) => new Operation(session, settings).run(values));
  }
  const writing = writeBackPaced(walk.sites);
  if (writing) await writing;
}

/** Runs the work again if one of its keys was erased or replaced before it ended. */
export async function withKeys(
  keys: EngineRuntime,
  values: readonly PersonalValue[],
  work: (session: KeySession) => Promise<void>,
): Promise<void> {
  for (let attempt = 0; attempt < MOST_ATTEMPTS; attempt++) {
    const begun = keys.beginSession();
    const session = 'then' in begun ? await begun : begun;
    try {
      await work(session);
      const isValid = session.isStillValid();
      if (isValid === true || (await isValid)) return;
    } catch (error) {
      if (!(error instanceof KeyVanishedException) || attempt === MOST_ATTEMPTS - 1) throw error;
      keys.cache.invalidateAll();
    }
    for (const value of values) value.reset();
  }
  throw new KeyStoreUnavailableException(
    ErrorCode.KeyStoreUnavailable,
    'The keys of this call kept changing while it ran. Try again, with fewer objects at a time.',
  );
}
