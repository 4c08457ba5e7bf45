import { ClassSerializerInterceptor, Controller, Get, UseInterceptors } from '@nestjs/common';
import { instanceToPlain, Transform } from 'class-transformer';
import { EventEmitter } from 'node:events';
import { map, of, tap } from 'rxjs';
import { beforeEach, describe, expect, it } from 'vitest';
import {
  DataSubjectId,
  DecryptInterceptor,
  EncryptInterceptor,
  GdprModule,
  PersonalData,
  RedactInterceptor,
} from '../../lib';
import { ciphertext, kitOn, make } from '../support/kit';
import { useApps } from '../support/nest';

class Pilot {
  @DataSubjectId() id = 'a';
  @PersonalData({ replacement: '[erased]' }) name = 'canary';
}

class Shouting {
  @DataSubjectId() id = 'a';
  @PersonalData() @Transform(({ value }) => value.toUpperCase()) name = 'canary';
}

class Cache {
  stored: string;
  intercept(_context, next) {
    return this.stored
      ? of(JSON.parse(this.stored))
      : next.handle().pipe(tap((value) => (this.stored = JSON.stringify(value))));
  }
}

const mapping = (convert) => ({ intercept: (_context, next) => next.handle().pipe(map(convert)) });
const CLEAR = { id: 'a', name: 'canary' };
const SEALED = { id: 'a', name: ciphertext };
const apps = useApps();
let kit: ReturnType<typeof kitOn>, cache: Cache;
beforeEach(() => void ([kit, cache] = [kitOn(), new Cache()]));

async function routeWith(interceptors: any[], response: unknown = new Pilot()) {
  @Controller()
  class Pilots {
    @Get() @UseInterceptors(...interceptors) get() {
      return response;
    }
  }
  const module = await apps.compile({
    imports: [GdprModule.forRoot({ engine: kit.engine })],
    controllers: [Pilots],
  });
  const app = apps.keep(module.createNestApplication({ forceCloseConnections: true }));
  await app.listen(0, '127.0.0.1');
  return async (): Promise<any> => (await fetch(await app.getUrl())).json();
}

const stored = <T>(value: T) => kit.encrypter.encrypt(value);

describe('decryption', () => {
  const typed = DecryptInterceptor.with({ type: Pilot });

  it('stays outside a cache, which keeps ciphertext and follows an erasure', async () => {
    const get = await routeWith([typed, cache, EncryptInterceptor]);
    expect([await get(), await get(), JSON.parse(cache.stored)]).toEqual([CLEAR, CLEAR, SEALED]);
    await kit.keys.eraseSubject('a');
    expect([await get(), apps.logs]).toEqual([{ id: 'a', name: '[erased]' }, []]);
  });

  it('says what is missing when a cache gives ciphertext of no known class', async () => {
    const get = await routeWith([DecryptInterceptor, cache], await stored(new Pilot()));
    expect([await get(), JSON.parse(cache.stored), (await get()).code]).toEqual([CLEAR, SEALED, 'GDPR-4007']);
    expect(apps.logs).toEqual([expect.stringMatching(/such as a cache.*option type/)]);
  });

  it('finds its values after an interceptor has dropped their classes', async () => {
    const reshape = mapping(({ name }) => ({ data: [{ called: name }] }));
    const get = await routeWith([DecryptInterceptor, reshape], await stored(new Pilot()));
    expect(await get()).toEqual({ data: [{ called: 'canary' }] });
  });

  it.each([
    [(name) => `Dear ${name}`, 'Dear canary'],
    [(name) => name.toUpperCase(), 'CANARY'],
    [(name) => name.slice(0, 10), 'canary'],
  ])(
    'refuses a text that was made from ciphertext, and names a fix that works (%#)',
    async (change, clear) => {
      const reshape = mapping(({ name }) => ({ text: change(name) }));
      const listed = await routeWith([DecryptInterceptor, reshape], await stored(new Pilot()));
      expect([(await listed()).code, apps.logs]).toEqual([
        'GDPR-4131',
        [expect.stringContaining("position: 'handler'")],
      ]);
      const moved = await routeWith(
        [DecryptInterceptor.with({ position: 'handler' }), reshape],
        await stored(new Pilot()),
      );
      expect(await moved()).toEqual({ text: clear });
    },
  );

  it('gives a redaction further out what it needs, also from a cache', async () => {
    const redaction = RedactInterceptor.with({ position: 'listed' });
    const get = await routeWith([redaction, typed, cache, EncryptInterceptor]);
    expect([await get(), await get()]).toEqual([1, 2].map(() => ({ id: 'a', name: '[erased]' })));
  });

  it('moves inside a serializer, and says so', async () => {
    const get = await routeWith(
      [DecryptInterceptor, cache, ClassSerializerInterceptor],
      await stored(new Shouting()),
    );
    expect((await get()).name).toBe('CANARY');
    expect(apps.logs).toEqual([
      expect.stringMatching(/^DecryptInterceptor sees .* before the interceptor Cache .* serializer/),
    ]);
  });
});

describe('encryption', () => {
  it('runs before an interceptor that is listed after it, and says why, once', async () => {
    const get = await routeWith([EncryptInterceptor, cache]);
    expect([await get(), await get(), JSON.parse(cache.stored)]).toEqual([SEALED, SEALED, SEALED]);
    expect(apps.logs).toEqual([
      expect.stringMatching(/^EncryptInterceptor sees .* Cache .* because .* 'listed'/),
    ]);
  });

  it.each([
    ['it is listed last', () => [cache, EncryptInterceptor]],
    ['its position is given', () => [EncryptInterceptor.with({ position: 'handler' }), cache]],
  ])('says nothing when %s', async (_name, interceptors) => {
    const get = await routeWith(interceptors());
    expect([await get(), JSON.parse(cache.stored), apps.logs]).toEqual([SEALED, SEALED, []]);
  });

  it('also protects what an interceptor further in adds to the response', async () => {
    const add = mapping((page) => Object.assign(page, { by: new Pilot() }));
    const get = await routeWith([EncryptInterceptor, add], { items: [new Pilot()] });
    expect(await get()).toEqual({ items: [SEALED], by: SEALED });
  });

  it('keeps its listed position when told to, so that an interceptor further in sees clear values', async () => {
    const shout = mapping(({ name }) => make(Pilot, { name: name.toUpperCase() }));
    const get = await routeWith([EncryptInterceptor.with({ position: 'listed' }), shout]);
    expect(await kit.read('a', (await get()).name)).toBe('CANARY');
  });

  it('then refuses a response that has lost its classes', async () => {
    const rename = mapping((pilot) => ({ called: instanceToPlain(pilot).name }));
    const get = await routeWith([EncryptInterceptor.with({ position: 'listed' }), rename]);
    expect((await get()).code).toBe('GDPR-4007');
  });

  it.each([EncryptInterceptor, RedactInterceptor])(
    'refuses a wrapper that hides an instance (%#)',
    async (ours) => {
      class Page {
        readonly #items = [new Pilot()];
        toJSON() {
          return { items: this.#items };
        }
      }
      const emitter = Object.assign(new EventEmitter(), { pilot: new Pilot() });
      for (const wrapper of [new Page(), emitter])
        expect((await (await routeWith([ours], { wrapper }))()).code).toBe('GDPR-6002');
    },
  );

  it('refuses a response that is JSON already, and passes other text', async () => {
    expect((await (await routeWith([EncryptInterceptor], JSON.stringify(new Pilot())))()).code).toBe(
      'GDPR-4007',
    );
    expect(await (await routeWith([EncryptInterceptor], '{"name":"Airfield"}'))()).toEqual({
      name: 'Airfield',
    });
  });

  it('refuses a misspelt position', () => {
    expect(() => new EncryptInterceptor(kit.encrypter, { position: 'last' as any })).toThrow(
      /4001.*position/,
    );
  });
});
