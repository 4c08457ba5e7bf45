import { Type } from 'class-transformer';
import fc from 'fast-check';
import { EventEmitter } from 'node:events';
import { inspect } from 'node:util';
import { describe, expect, it } from 'vitest';
import { DataSubjectId, DeepPersonalData, PersonalData, redact } from '../../lib/core';
import { redactIfNeeded } from '../../lib/core/spi';
import { make, Note } from '../support/kit';
import { Address, CLEAR, Member } from '../support/ways-out';

const R = '[redacted]';
const printed = (value) => inspect(value, { depth: null, maxArrayLength: null });

class Page {
  constructor(public items: any) {}
}

class Order {
  @DataSubjectId() id = 'o1';
  @DeepPersonalData() @Type(() => Address) to: any;
  @DeepPersonalData({ scope: 'value' }) @Type(() => Address) byLabel: any;
  @DeepPersonalData() untyped: any;
  @PersonalData({ scope: 'key' }) byName: any;
}

class Accessors {
  @DataSubjectId() id = 'a1';
  #street = 'Larch Lane';
  parts = ['Ada', 'Ada Example'];
  @PersonalData() get name() {
    return this.parts.join(' ');
  }
  @PersonalData() get street() {
    return this.#street;
  }
  toJSON() {
    return { street: this.#street };
  }
}

class Sealed {
  #member = new Member();
  toJSON() {
    return { member: this.#member };
  }
}

class Formatted extends Member {
  toJSON() {
    return { year: this.born.getFullYear() };
  }
  [inspect.custom]() {
    return this.born.toISOString();
  }
}

it('gives a copy of the same class, with the personal fields hidden', () => {
  const member = new Member();
  const address = make(Address, { street: R });
  expect(redact(member)).toStrictEqual(make(Member, { name: R, photo: R, born: R, address }));
  expect(member).toStrictEqual(new Member());
  expect(redact([new Note('n', null), 'text', 1])).toEqual([new Note('n', null), 'text', 1]);
});

describe.each([redact, redactIfNeeded])('%o', (hide) => {
  const plainAddress = () => ({ street: 'Larch Lane' });
  const closure = new Member();

  it.each<[string, () => any]>([
    ['collections', () => new Map([[new Member(), new Set([[new Member()]])]])],
    ['an undecorated wrapper', () => new Page({ first: new Page(new Member()) })],
    ['a spread instance', () => ({ context: 'x', ...new Member() })],
    ['typed plain objects', () => make(Order, { to: [plainAddress()], byLabel: { home: plainAddress() } })],
    ['a plain object of no known class', () => make(Order, { untyped: plainAddress() })],
    ['the keys of a record', () => make(Order, { byName: { 'Ada Example': 1 } })],
    ['accessors', () => new Accessors()],
    ['private fields behind toJSON', () => [new Sealed()]],
    ['a closure behind toJSON', () => ({ toJSON: () => closure })],
    ['a class that formats its fields', () => new Formatted()],
    ['a promise', () => ({ pending: Promise.resolve(new Member()) })],
    ['the iterator of a map', () => new Map([[1, new Member()]]).values()],
    ['the iterator of a set', () => ({ all: new Set([new Member()]).values() })],
    ['an emitter', () => Object.assign(new EventEmitter(), { user: new Member() })],
    [
      'the cause of an error',
      () => new Error('failed', { cause: new Error('inner', { cause: new Member() }) }),
    ],
    [
      'an aggregate error',
      () => new AggregateError([Object.assign(new Error('Ada Example is late'), { who: new Member() })]),
    ],
  ])('finds personal data in %s', (_name, build) => {
    const value = build();
    const before = printed(value) + JSON.stringify(value);
    const hidden = hide(value);
    expect(printed(hidden) + JSON.stringify(hidden)).not.toMatch(CLEAR);
    expect(printed(hidden) + JSON.stringify(hidden)).toContain(R);
    expect(printed(value) + JSON.stringify(value)).toBe(before);
  });

  it('keeps an error an error, with its stack and code', () => {
    const error = Object.assign(new RangeError('too late', { cause: new Member() }), { code: 7 });
    const hidden = hide(error);
    expect(hidden).toBeInstanceOf(RangeError);
    expect([hidden.message, hidden.stack, Object.keys(hidden)]).toEqual(['too late', error.stack, ['code']]);
  });

  it('keeps cycles, and takes any depth', () => {
    const loop: any = { member: new Member() };
    loop.self = loop;
    const hidden = hide(loop);
    expect([hidden.self === hidden, hidden.member.name]).toEqual([true, R]);
    let chain: any = hide(Array.from({ length: 20_000 }).reduce((next) => ({ next }), new Member()));
    while (chain.next) chain = chain.next;
    expect(chain.name).toBe(R);
  });

  it('hides what cannot be read, and never throws', () => {
    class Misplaced {
      @PersonalData() @DeepPersonalData() name = 'Ada Example';
    }
    const { proxy, revoke } = Proxy.revocable({}, {});
    revoke();
    const value = {
      proxy,
      misplaced: new Misplaced(),
      get broken() {
        throw new Error('no');
      },
      kept: 1,
    };
    expect(hide(value)).toEqual({ proxy: R, misplaced: R, broken: R, kept: 1 });
    expect(hide(proxy)).toBe(R);
    expect(hide(Array(4e9)).length).toBe(4e9);
  });

  it('changes nothing else', () => {
    const anything = fc.anything({
      withMap: true,
      withSet: true,
      withDate: true,
      withTypedArray: true,
      withNullPrototype: true,
    });
    const property = fc.property(anything, (other) => {
      expect(hide({ other, note: new Note('n', 'x') })).toEqual({ other, note: new Note('n', R) });
    });
    fc.assert(property, { seed: 17, numRuns: 200 });
  });
});
