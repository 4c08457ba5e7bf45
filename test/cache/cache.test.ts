import KeyvRedis from '@keyv/redis';
import { CACHE_MANAGER, CacheInterceptor, CacheModule } from '@nestjs/cache-manager';
import { Controller, Get, UseInterceptors } from '@nestjs/common';
import { createCache } from 'cache-manager';
import { Decimal } from 'decimal.js';
import { Keyv } from 'keyv';
import { inspect } from 'node:util';
import { describe, expect, it, onTestFinished } from 'vitest';
import {
  DataSubjectId,
  EncryptInterceptor,
  GdprModule,
  InMemoryCryptoEngine,
  KeyService,
  PersonalData,
} from '../../lib';
import { GdprCacheModule, protectCache } from '../../lib/cache';
import { ciphertext, failureOf, gate, Note, warnings } from '../support/kit';
import { addressOf, describeWith } from '../support/needs';
import { useApps } from '../support/nest';
import { CLEAR, kitWithOutages, Member, redisSpace, until } from '../support/ways-out';

function inMemory() {
  const cache = createCache();
  return { cache, dump: async () => inspect(cache.stores[0].store, { depth: null }) };
}

function onRedis() {
  const { prefix, dump } = redisSpace();
  const cache = createCache({ stores: [new Keyv(new KeyvRedis(addressOf('redis')), { namespace: prefix })] });
  onTestFinished(async () => void (await cache.disconnect()));
  return { cache, dump };
}

function suite(open) {
  function setUp(options = {}) {
    const kit = kitWithOutages();
    const { cache, dump } = open();
    return { ...kit, dump, cache: protectCache(cache, kit.encrypter, options) };
  }
  const unexpected = () => expect.fail('It must not load.');

  it('holds ciphertext, gives instances, and reads an erased person as erased', async () => {
    const { cache, dump, keys } = setUp({ types: [Member] });
    const member = new Member();
    expect(await cache.set('a', member)).toBe(member);
    expect(await cache.mset([{ key: 'b', value: member }])).toMatchObject([{ value: member }]);
    expect(await cache.wrap('c', () => member)).toBe(member);
    expect(await dump()).toContain('gdpr2:');
    expect(await dump()).not.toMatch(CLEAR);
    const readAll = async () => [
      await cache.get('a'),
      ...(await cache.mget(['b'])),
      await cache.wrap('c', unexpected),
      (await cache.wrap('c', unexpected, { raw: true })).value,
    ];
    for (const read of await readAll()) expect([read, read.constructor]).toEqual([new Member(), Member]);
    await keys.eraseSubject('m1');
    expect((await readAll()).map(({ name }) => name)).toEqual(Array(4).fill('[erased]'));
  });

  it('throws in an outage, and serves what is not personal', async () => {
    const { cache, store } = setUp();
    await cache.set('a', new Member());
    store.isDown = true;
    const calls = [
      () => cache.get('a'),
      () => cache.mget(['a']),
      () => cache.wrap('a', unexpected),
      () => cache.set('b', new Member('m2')),
    ];
    for (const call of calls) expect((await failureOf(call)).code).toBe('GDPR-5001');
    await cache.set('plain', { count: 1 });
    expect(await cache.mget(['plain', 'b'])).toEqual([{ count: 1 }, undefined]);
  });

  it('keeps what travels beside a person', async () => {
    class Page {
      constructor(public items: any) {}
    }
    const { cache } = setUp();
    const beside = { total: 2n, byId: new Map([['m1', new Member()]]), note: { $type: 'Date' } };
    await cache.set('a', new Page({ ...beside, price: new Decimal('1.5'), format: () => '' }));
    const page = await cache.get('a');
    expect(page).toBeInstanceOf(Page);
    expect(page.items).toEqual({ ...beside, price: '1.5' });
  });

  it('gives back encrypted what it was given encrypted, and as typed what only looks so', async () => {
    const { cache, encrypter, write } = setUp();
    await cache.set('a', await encrypter.encrypt(new Note('m1', 'Ada')));
    expect((await cache.get('a')).text).toEqual(ciphertext);
    const typed = [new Note('m1', await write('m2', 'Bob')), new Note('m1', 'Ada')];
    await cache.set('b', typed);
    expect(await cache.get('b')).toEqual(typed);
  });

  it('does not let a slow write overtake a later delete', async () => {
    const { cache, store } = setUp();
    const slow = gate();
    store.around = (_method, call) => slow.opened.then(call);
    const calls = [
      cache.set('a', new Member()),
      cache.del('a'),
      cache.set('b', new Member()),
      cache.get('b'),
    ];
    await until(() => expect(store.calls).not.toEqual([]));
    slow.open();
    expect((await Promise.all(calls))[3]).toEqual(new Member());
    expect(await cache.get('a')).toBeUndefined();
  });

  it('shows instances to the functions of wrap, and encrypts a refreshed value', async () => {
    const { cache, dump } = setUp();
    const timing = {
      ttl: ({ name }) => name.length * 60_000,
      refreshThreshold: ({ id }) => (id === 'm1' ? Infinity : 0),
    };
    await cache.wrap('a', () => new Member(), timing);
    expect(await cache.ttl('a')).toBeGreaterThan(Date.now() + 5 * 60_000);
    expect((await cache.wrap('a', async () => new Member('m2'), timing)).id).toBe('m1');
    await until(async () => expect((await cache.get('a')).id).toBe('m2'));
    expect(await dump()).not.toMatch(CLEAR);
  });

  it('refuses what it could not read back, or would store clear', async () => {
    const { cache } = setUp({ types: [Member] });
    const json = JSON.stringify(new Member());
    for (const value of [new Note('m1', 'Ada'), { ...new Member() }, json, Buffer.from(json)])
      expect((await failureOf(cache.set('a', value))).code).toBe('GDPR-4007');
    expect(await cache.get('a')).toBeUndefined();
    await cache.stores[0].set('newer', { $gdpr: 2, classes: [] });
    expect((await failureOf(cache.get('newer'))).code).toBe('GDPR-6009');
    await cache.stores[0].set('gone', { $gdpr: 1, classes: ['Gone'], value: { $type: 'Gone', $value: {} } });
    expect((await failureOf(cache.get('gone'))).code).toBe('GDPR-4007');
  });
}

describe('a protected cache in memory', () => suite(inMemory));
describeWith('redis', 'a protected cache on Redis', () => suite(onRedis));

it('refuses a class that would come back as its listed namesake', async () => {
  const noteClass = () => {
    class Twin extends Note {}
    return Twin;
  };
  const cache = protectCache(createCache(), kitWithOutages().encrypter, { types: [noteClass()] });
  expect((await failureOf(cache.set('a', new (noteClass())('m1', 'Ada')))).message).toContain(
    'name of another',
  );
});

it('warns once of a plain object that has the id and the only personal field of a class', async () => {
  class Subscriber {
    @DataSubjectId() id = 's1';
    @PersonalData() mail = 'ada@example.com';
  }
  const warned = warnings();
  const cache = protectCache(createCache(), kitWithOutages().encrypter);
  await cache.set('a', new Subscriber());
  expect(warned).toEqual([]);
  for (const key of ['b', 'c']) await cache.set(key, { ...new Subscriber() });
  expect(warned).toEqual([expect.stringMatching(/looks like a Subscriber, and its mail stays clear/)]);
});

it('refuses a store that is no cache, and a method that it does not know', async () => {
  const { encrypter } = kitWithOutages();
  expect((await failureOf(() => protectCache(new Keyv() as any, encrypter))).code).toBe('GDPR-4001');
  const cache = protectCache({ ...createCache(), getOrSet: () => 'stored' }, encrypter);
  expect((await failureOf(cache.getOrSet)).message).toContain('getOrSet');
});

describe('GdprCacheModule', () => {
  const apps = useApps();

  class Profile {
    @DataSubjectId() id = 'p1';
    @PersonalData({ replacement: '[erased]' }) fullName = 'Ada Example';
  }

  it("protects what Nest's CacheInterceptor keeps, on either side of EncryptInterceptor", async () => {
    let loads = 0;
    const load = () => (loads++, new Profile());
    @Controller()
    class Profiles {
      @Get('clear') @UseInterceptors(CacheInterceptor) clear() {
        return load();
      }
      @Get('inside') @UseInterceptors(EncryptInterceptor, CacheInterceptor) inside() {
        return load();
      }
      @Get('outside') @UseInterceptors(CacheInterceptor, EncryptInterceptor) outside() {
        return load();
      }
    }
    const module = await apps.compile({
      imports: [
        CacheModule.register(),
        GdprCacheModule,
        GdprModule.forRoot({ engine: new InMemoryCryptoEngine() }),
      ],
      controllers: [Profiles],
    });
    const app = apps.keep(module.createNestApplication());
    await app.listen(0, '127.0.0.1');
    const nameAt = async (path) => (await (await fetch(`${await app.getUrl()}/${path}`)).json()).fullName;
    for (let round = 0; round < 2; round++) {
      const names = [await nameAt('clear'), await nameAt('inside'), await nameAt('outside')];
      expect(names).toEqual(['Ada Example', ciphertext, ciphertext]);
    }
    expect(inspect(app.get(CACHE_MANAGER).stores[0].store, { depth: null })).not.toMatch(CLEAR);
    await app.get(KeyService).eraseSubject('p1');
    expect([await nameAt('clear'), loads]).toEqual(['[erased]', 3]);
  });
});
