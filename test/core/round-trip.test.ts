import { install } from '@sinonjs/fake-timers';
import { instanceToPlain, plainToInstance, Transform } from 'class-transformer';
import { Decimal } from 'decimal.js';
import fc from 'fast-check';
import { EventEmitter } from 'node:events';
import { describe, expect, it, onTestFinished } from 'vitest';
import {
  DataException,
  DataSubjectId,
  DeepPersonalData,
  JsonSerializer,
  PersonalData,
  SerializedPersonalData,
} from '../../lib/core';
import { ciphertext, failureOf, kitOn, make, Note } from '../support/kit';

const { encrypter } = kitOn();
const same = (value) => value;

/** A class whose property `value` has the decorators, and keeps what it is given behind a getter and a setter. */
function classWith(decorators, { onSet = same, onGet = same } = {}): any {
  class Holder {
    @DataSubjectId() id = 'a';
    kept: any;
    get value() {
      return onGet(this.kept);
    }
    set value(value) {
      this.kept = onSet(value);
    }
  }
  for (const decorator of decorators) decorator(Holder.prototype, 'value');
  return Holder;
}

class Page {
  constructor(public items: any) {}
}

class Listing {
  @DataSubjectId() id = 'a';
  @DeepPersonalData() content: any;
}

describe('accessors', () => {
  it.each([
    ['a setter that changes case', PersonalData(), 'ada', { onSet: (text) => text.toLowerCase() }],
    ['a setter that adds a title', PersonalData(), 'Ada', { onSet: (text) => `Dr ${text}` }],
    ['a getter that cuts', PersonalData(), 'Ada', { onGet: (text) => text.slice(0, 20) }],
    [
      'a setter that changes members',
      PersonalData(),
      ['ada'],
      { onGet: (list) => [...list], onSet: (list) => list.map((text) => text.toLowerCase()) },
    ],
    ['a setter that ignores null', SerializedPersonalData(), 7, { onSet: (number) => number ?? 7 }],
  ])('refuse %s, and change nothing', async (_name, decorator, value, accessors) => {
    const target = [new Note('a', 'first'), make(classWith([decorator], accessors), { value })];
    const before = JSON.stringify(target);
    expect(await failureOf(encrypter.encrypt(target))).toMatchObject({
      code: 'GDPR-6007',
      message: expect.stringContaining('Holder.value does not give back'),
    });
    expect(JSON.stringify(target)).toBe(before);
  });

  it('encrypt the collection behind a getter that hands out copies', async () => {
    const holder: any = make(classWith([PersonalData()], { onGet: structuredClone }), { value: [['Ada']] });
    expect((await encrypter.encrypt(holder)).kept).toEqual([[ciphertext]]);
    expect((await encrypter.decrypt(holder)).kept).toEqual([['Ada']]);
  });

  it('follow a getter that copies a list, and refuse one that copies the objects', async () => {
    const holderWith = (onGet): any =>
      make(classWith([DeepPersonalData()], { onGet }), { value: [new Note('a', 'Ada')] });
    expect((await encrypter.encrypt(holderWith((list) => [...list]))).kept[0].text).toEqual(ciphertext);
    const record: any = make(
      classWith([DeepPersonalData({ scope: 'value' })], { onGet: (all) => ({ ...all }) }),
      { value: { first: new Note('a', 'Ada') } },
    );
    expect((await encrypter.encrypt(record)).kept.first.text).toEqual(ciphertext);
    const copying = holderWith((list) => list.map(({ id, text }) => new Note(id, text)));
    expect((await failureOf(encrypter.encrypt(copying))).code).toBe('GDPR-6007');
  });
});

describe('@Transform', () => {
  class Signup {
    @DataSubjectId() id = 'a';
    @Transform(({ value }) => value.toLowerCase()) @PersonalData() email = 'Ada@Mail.test';
    @PersonalData() @Transform(({ obj }) => obj.phone.replace(/\D/g, '')) phone = '555 0100';
    @Transform(({ value }) => value.map((tag) => tag.toUpperCase())) @PersonalData() tags = ['a'];
    @Transform(() => '***', { toPlainOnly: true }) @PersonalData() secret = 'hidden';
  }

  it('leaves ciphertext whole in both directions, and still hides what it hides', async () => {
    const plain = instanceToPlain(await encrypter.encrypt(new Signup()));
    expect(await encrypter.decrypt(plainToInstance(Signup, plain))).toEqual(make(Signup, { secret: '***' }));
  });

  it('runs on clear values as ever', () => {
    expect(instanceToPlain(new Signup())).toMatchObject({ email: 'ada@mail.test', phone: '5550100' });
  });
});

describe('an undecorated wrapper under @DeepPersonalData', () => {
  it.each([false, true])('is looked into (copy: %s)', async (copy) => {
    const note = new Note('b', 'Ada');
    const stored = await encrypter.encrypt(
      make(Listing, { content: new Page({ pages: [new Page(note)] }) }),
      {
        copy,
      },
    );
    expect(stored.content.items.pages[0].items.text).toEqual(ciphertext);
    expect(note.text === 'Ada').toBe(copy);
    expect(JSON.stringify(await encrypter.decrypt(stored))).toContain('Ada');
  });

  class Sealed {
    #note = new Note('b', 'Ada');
    toJSON() {
      return { note: this.#note };
    }
  }

  it.each([
    ['Sealed', new Sealed()],
    ['Sealed', new Page([new Sealed()])],
    ['Promise', Promise.resolve(new Note('b', 'Ada'))],
    ['EventEmitter', Object.assign(new EventEmitter(), { note: new Note('b', 'Ada') })],
  ])('is refused if it hides its content, as a %s does', async (name, content) => {
    expect(await failureOf(encrypter.encrypt(make(Listing, { content })))).toMatchObject({
      code: 'GDPR-6002',
      message: expect.stringContaining(name),
    });
  });

  it('passes if it holds nothing personal', async () => {
    const content = [new URL('https://example.test/'), new Date(0), new Page([1])];
    expect((await encrypter.encrypt(make(Listing, { content }))).content).toBe(content);
  });
});

describe('a serialized value', () => {
  class Payslip {
    @DataSubjectId() id = 'a';
    @SerializedPersonalData() net: any;
  }

  it('may be a Decimal, which is refused by name unless it is listed', async () => {
    const { encrypter: listing } = kitOn(undefined, { serializer: new JsonSerializer({ types: [Decimal] }) });
    const payslip = () => make(Payslip, { net: new Decimal('2310.45') });
    const { net } = await listing.decrypt(await listing.encrypt(payslip()));
    expect(net.plus(1).toString()).toBe('2311.45');
    expect((await failureOf(encrypter.encrypt(payslip()))).message).toContain('holds a Decimal');
  });

  it('may be a date of a fake clock, but not of a subclass that would be lost', async () => {
    const clock = install({ toFake: ['Date'] });
    onTestFinished(() => void clock.uninstall());
    const stored = await encrypter.encrypt(make(Payslip, { net: new Date(5) }));
    expect((await encrypter.decrypt(stored)).net.getTime()).toBe(5);
    clock.uninstall();
    class ZonedDate extends Date {}
    expect((await failureOf(encrypter.encrypt(make(Payslip, { net: new ZonedDate(5) })))).code).toBe(
      'GDPR-6009',
    );
  });
});

describe.each(['default', 'axon'])('a missing inner layer in the %s format', (format) => {
  class Layered {
    @DataSubjectId({ group: 'a' }) a = 'a';
    @DataSubjectId({ group: 'b' }) b = 'b';
    @DataSubjectId({ group: 'c' }) c = 'c';
    @PersonalData({ group: 'a' })
    @PersonalData({ group: 'b', reencrypt: true })
    @PersonalData({ group: 'c', reencrypt: true })
    text = 'Ada';
  }

  it('is never passed over: each group that was encrypted erases the value', async () => {
    const groups = fc.subarray(['a', 'b', 'c'], { minLength: 1 });
    let refusals = 0;
    const property = fc.asyncProperty(
      fc.array(groups, { minLength: 1, maxLength: 3 }),
      fc.nat(),
      async (calls, pick) => {
        const { encrypter, keys } = kitOn(undefined, { format });
        const value = new Layered();
        const done: string[] = [];
        for (const call of calls) {
          try {
            await encrypter.encrypt(value, { groups: call });
            done.push(...call);
          } catch (error) {
            expect(error.code).toBe('GDPR-6050');
            expect(call.every((group) => done.includes(group))).toBe(false);
            refusals++;
          }
        }
        expect((await encrypter.decrypt(value, { copy: true })).text).toBe('Ada');
        await keys.deleteKey(done[pick % done.length]);
        expect((await encrypter.decrypt(value)).text).toBe('');
      },
    );
    await fc.assert(property, { seed: 17, numRuns: 120 });
    expect(refusals).toBeGreaterThan(0);
  });
});

it('whatever encrypts comes back, or is refused and left as it was', async () => {
  const text = fc.oneof(fc.string(), fc.constantFrom('Buffer', 'gdpr2:x', 'Ada@Mail.test'));
  const key = fc.constantFrom('type', 'data', '$type', '$value', 'length', 'constructor', 'toJSON', '1');
  const lookalike = fc.constantFrom(
    { type: 'Buffer', data: [] },
    { $type: 'Date', $value: 'x' },
    { inner: { type: 'Buffer', data: [] } },
  );
  const record = fc.oneof(
    lookalike,
    fc.dictionary(key, fc.oneof(text, fc.array(text)), { noNullPrototype: true }),
  );
  const field = fc.oneof(
    fc.tuple(fc.constant(PersonalData()), fc.oneof(text, fc.array(text))),
    fc.tuple(
      fc.constantFrom('key', 'value', 'both').map((scope: any) => PersonalData({ scope })),
      record,
    ),
    fc.tuple(fc.constant(SerializedPersonalData()), fc.oneof(text, record)),
  );
  const onText = (change) => (value) => (typeof value === 'string' ? change(value) : value);
  const change = fc.constantFrom(
    same,
    same,
    (value) => structuredClone(value),
    onText((value) => value.trim()),
    onText((value) => value.toUpperCase()),
    onText((value) => value.slice(0, 30)),
  );
  const wrap = fc.constantFrom(
    same,
    (inner) => new Page([inner]),
    (inner) => [new Page({ inner })],
  );
  const outcomes = new Set();
  const property = fc.asyncProperty(
    field,
    change,
    change,
    change,
    wrap,
    async ([decorator, given], onSet, onGet, onPlain, wrapped) => {
      const type = classWith([decorator, Transform(({ value }) => onPlain(value))], { onSet, onGet });
      const holder: any = make(type, { value: structuredClone(given) });
      const listing = make(Listing, { content: wrapped(holder) });
      const [before, kept] = structuredClone([holder.value, holder.kept]);
      const refusal = await encrypter.encrypt(listing).then(() => undefined, same);
      outcomes.add(refusal?.code);
      if (refusal) {
        expect(refusal).toBeInstanceOf(DataException);
        expect(holder.kept).toEqual(kept);
        return;
      }
      if (typeof given === 'string') {
        expect(holder.valueEncrypted ?? holder.kept).toEqual(ciphertext);
        const { id, value, valueEncrypted } = holder;
        const received: any = plainToInstance(type, { id, value, valueEncrypted });
        expect((await encrypter.decrypt(received as object))['value']).toEqual(onGet(onSet(before)));
      }
      await encrypter.decrypt(listing);
      expect(holder.value).toEqual(onGet(onSet(before)));
    },
  );
  await fc.assert(property, { seed: 17, numRuns: 400 });
  expect(outcomes).toEqual(new Set([undefined, 'GDPR-6007']));
});
