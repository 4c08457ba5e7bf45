import { describe, expect, it } from 'vitest';
import {
  ConfigurationException,
  DataSubjectId,
  DeepPersonalData,
  PersonalData,
  PersonalDataType,
  SerializedPersonalData,
} from '../../lib/core';
import { Schema } from '../../lib/core/schema/schema';
import { failureOf, kitOn } from '../support/kit';

class Undecorated {}

const typed = (type) => Reflect.metadata('design:type', type);

/** Decorators for the properties `a`, `b` and `aEncrypted`, and the fix that the message must name. */
const CASES: [string, Record<string, any[]>, RegExp][] = [
  ['two subjects of one group', { a: [DataSubjectId()], b: [DataSubjectId()] }, /another group/],
  [
    'two on one map',
    { a: [DataSubjectId({ scope: 'key' }), DataSubjectId({ scope: 'key' })] },
    /another group/,
  ],
  ['an encrypted subject', { a: [DataSubjectId(), PersonalData()] }, /separate, meaningless id/],
  [
    'encrypted subject keys',
    { a: [DataSubjectId({ scope: 'key' }), PersonalData({ scope: 'both' })] },
    /separate/,
  ],
  ['a subject on map values', { a: [DataSubjectId({ scope: 'value' as any })] }, /must be 'key'/],
  ['a map with no scope', { a: [typed(Map), PersonalData()] }, /Set scope/],
  ['a deep map with no scope', { a: [typed(Map), DeepPersonalData()] }, /Set scope/],
  ['a scope on a string', { a: [typed(String), PersonalData({ scope: 'key' })] }, /Remove it/],
  ['a date', { a: [typed(Date), PersonalData()] }, /Use @SerializedPersonalData/],
  [
    'a second layer with no reencrypt',
    { a: [PersonalData(), PersonalData({ group: 'g' })] },
    /reencrypt: true/,
  ],
  ['two kinds on one property', { a: [PersonalData(), SerializedPersonalData()] }, /Keep one/],
  ['a deep undecorated class', { a: [typed(Undecorated), DeepPersonalData()] }, /@PersonalDataType/],
  [
    'a numeric storage field',
    { a: [SerializedPersonalData()], aEncrypted: [typed(Number)] },
    /string or a Buffer/,
  ],
  [
    'a decorated storage field',
    { a: [SerializedPersonalData({ storageField: 'b' })], b: [PersonalData()] },
    /Name another/,
  ],
];

describe('a misplaced decorator', () => {
  it.each(CASES)('is refused: %s', async (_name, properties, fix) => {
    class Sample {}
    for (const [property, decorators] of Object.entries(properties)) {
      for (const decorator of decorators) decorator(Sample.prototype, property);
    }
    const error = await failureOf(kitOn().encrypter.encrypt(new Sample()));
    expect(error).toBeInstanceOf(ConfigurationException);
    expect(error.message).toMatch(/^GDPR-4002: Sample\.a: /);
    expect(error.message).toMatch(fix);
    expect(() => new Schema().check()).toThrow(/GDPR-4002/);
  });

  it('is refused on a static, a method, a class, or with an unknown option', () => {
    class Sample {
      method() {}
    }
    expect(() => PersonalData()(Sample, 'field')).toThrow(/Sample.field: .*instance property/);
    expect(() => PersonalData()(Sample.prototype, 'method', 0)).toThrow(/Sample.method/);
    expect(() => PersonalData()(Sample, undefined)).toThrow(/Sample: /);
    expect(() => (PersonalDataType() as any)(Sample.prototype, 'field')).toThrow(/belongs on a class/);
    expect(() => PersonalData({ replacment: '' } as any)(Sample.prototype, 'field')).toThrow(
      /no option "replacment"/,
    );
  });

  it('is refused on a parameter that is stored in no property', () => {
    expect(() => {
      class Event {
        name: string;
        constructor(@PersonalData() name: string) {
          this.name = name.trim();
        }
      }
      return Event;
    }).toThrow(/4003: Parameter 1 of the constructor of Event/);
  });
});
