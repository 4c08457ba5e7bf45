import type { EngineRuntime } from '../keys/engine-runtime';
import { Pacer } from '../../support/pacer';
import type { ValueRule } from '../schema/plan';
import { PersonalValue } from '../codec/personal-value';
import { Subject } from '../schema/subjects';
import { Walk } from './walk/walk';
import { Site } from './walk/write-back';
import { Decryption } from '../codec/decryption';
import { Encryption } from '../codec/encryption';
import { ExistingLayers } from '../codec/existing-layers';
import type { Settings } from '../codec/settings';
import { Unsealer } from '../codec/unseal';

/**
 * One empty instance of each class that lives only during a call. When a full garbage collection finds none,
 * V8 drops all the code that it optimized for that class, and the next calls are a third slower.
 */
export function specimensOf(keys: EngineRuntime, settings: Settings): object[] {
  const place = { owner: Object, property: '', label: '' };
  const rule: ValueRule = { ...place, layers: [], longestContext: 0 };
  const subject = new Subject({ ...place, group: '', prefix: '' }, 'nobody', undefined);
  const session = keys.newSession();
  const decryption = new Decryption(session, settings);
  return [
    subject,
    new Site({}, '', new PersonalValue(rule, subject.keyIds, '', false), ''),
    new Walk({ purpose: 'encrypt', groups: undefined }),
    new Pacer(),
    new Encryption(session, settings),
    new ExistingLayers(session, settings),
    new Unsealer(session, settings.backend, undefined, decryption),
  ];
}
