import { Redis } from 'ioredis';
import { randomUUID } from 'node:crypto';
import { onTestFinished, vi } from 'vitest';
import { DataSubjectId, DeepPersonalData, PersonalData, SerializedPersonalData } from '../../lib/core';
import { closedAfterwards, kitOn, sharedStore } from './kit';
import { addressOf } from './needs';

export class Address {
  @PersonalData() street = 'Larch Lane';
}

export class Member {
  @DataSubjectId() id: string;
  @PersonalData({ replacement: '[erased]' }) name = 'Ada Example';
  @PersonalData() photo = Buffer.from('portrait');
  @SerializedPersonalData() born = new Date('1984-05-06');
  @DeepPersonalData() address = new Address();
  joined = new Date(0);

  constructor(id = 'm1') {
    this.id = id;
  }
}

/** Matches any of a member's personal values, as text or as the base64 or JSON of its bytes. */
export const CLEAR = /Ada Example|Larch Lane|1984-05|portrait|cG9ydHJhaXQ|112,111,114/;

export const until = <T>(check: () => T | Promise<T>) => vi.waitFor(check, { timeout: 60_000, interval: 20 });

/** An encrypter whose key store can be taken down, and is asked at each call. */
export function kitWithOutages() {
  const store = sharedStore();
  return { store, ...kitOn(closedAfterwards(store.engine({ maxStalenessMs: 0 }))) };
}

/** A key prefix of this test's own, which is emptied afterwards. `dump` gives all that is stored under it. */
export function redisSpace() {
  const prefix = `gdpr-test-${randomUUID()}`;
  const { hostname, port } = new URL(addressOf('redis'));
  const redis = new Redis(addressOf('redis'));
  const keys = async () => (await redis.scanStream({ match: `${prefix}*`, count: 1000 }).toArray()).flat();
  const readers = {
    string: (key) => redis.get(key),
    hash: (key) => redis.hgetall(key),
    list: (key) => redis.lrange(key, 0, -1),
    set: (key) => redis.smembers(key),
    zset: (key) => redis.zrange(key, 0, '-1'),
    stream: (key) => redis.xrange(key, '-', '+'),
    none: () => null,
  };
  onTestFinished(async () => {
    for (const key of await keys()) await redis.del(key);
    await redis.quit();
  });
  return {
    prefix,
    redis,
    connection: { host: hostname, port: Number(port) },
    dump: async () =>
      JSON.stringify(
        await Promise.all((await keys()).map(async (key) => readers[await redis.type(key)](key))),
      ),
  };
}
