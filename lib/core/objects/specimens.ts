import { Pacer } from '../../support/pacer';
import { Decryption } from '../codec/decryption';
import { Encryption } from '../codec/encryption';
import { ExistingLayers } from '../codec/existing-layers';
import type { FieldCodec } from '../codec/field-codec';
import { PersonalValue } from '../codec/personal-value';
import { Unsealer } from '../codec/unseal';
import type { ValueRule } from '../schema/plan';
import type { Schema } from '../schema/schema';
import { Subject } from '../schema/subjects';
import { Walk } from './walk/walk';
import { Site } from './walk/write-back';

/**
 * One empty instance of each class that lives only during a call. When a full garbage collection finds none,
 * V8 drops all the code that it optimized for that class, and the next calls are a third slower.
 */
export function specimensOf(schema: Schema, { keys, settings }: FieldCodec): object[] {
  const place = { owner: Object, property: '', label: '' };
  const rule: ValueRule = { ...place, layers: [], longestContext: 0 };
  const subject = new Subject(schema, { ...place, group: '', prefix: '' }, 'nobody', undefined);
  const session = keys.newSession();
  const decryption = new Decryption(session, settings);
  return [
    subject,
    new Site({}, '', new PersonalValue(rule, subject.keyIds, '', false), ''),
    new Walk(schema, { purpose: 'encrypt', groups: undefined }),
    new Pacer(),
    new Encryption(session, settings),
    new ExistingLayers(session, settings),
    new Unsealer(session, settings.backend, undefined, decryption),
  ];
}
