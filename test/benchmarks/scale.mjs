import { FieldEncrypter, KeyService } from 'nestjs-gdpr/core';
import { TypeOrmCryptoEngine } from 'nestjs-gdpr/typeorm';
import { ok } from 'node:assert';
import pg from 'pg';
import { liveMegabytes, median, withDatabase } from './measure.mjs';
import { checkClear, personOf } from './people.mjs';

const PAGE = 1000;
const SAMPLES = 400;

/** Fills a key store, and an event table with one event for each subject. */
async function fill(url, subjects) {
  const open = (options) =>
    new FieldEncrypter(new TypeOrmCryptoEngine({ database: { type: 'postgres', url }, ...options }));
  const client = new pg.Client(url);
  await client.connect();
  await client.query('CREATE TABLE events (position serial PRIMARY KEY, data text)');
  const writer = open();
  for (let start = 0; start < subjects; start += PAGE) {
    const events = await writer.encrypt(
      Array.from({ length: PAGE }, (_, index) => personOf(String(start + index))),
    );
    await client.query('INSERT INTO events (data) SELECT unnest($1::text[])', [
      events.map((event) => JSON.stringify(event)),
    ]);
  }
  await writer.engine.close();
  await client.query('VACUUM ANALYZE');
  const read = async (after, limit) =>
    (
      await client.query('SELECT data FROM events WHERE position > $1 ORDER BY position LIMIT $2', [
        after,
        limit,
      ])
    ).rows.map(({ data }) => Object.assign(personOf(''), JSON.parse(data)));
  return { subjects, open, client, read };
}

async function replayMemory({ subjects, open, read }) {
  const reader = open();
  const before = liveMegabytes();
  const held = [];
  for (let start = 0; start < subjects; start += PAGE) {
    checkClear(await reader.decrypt(await read(start, PAGE)), PAGE);
    if ((start + PAGE) % 100_000 === 0) held.push(liveMegabytes() - before);
  }
  await reader.engine.close();
  return [
    { measure: 'Replay of 1,000,000 events and subjects: most memory held, MB', value: Math.max(...held) },
    { measure: 'The same: at the end / after 200,000 events', value: held.at(-1) / held[1] },
  ];
}

async function singleOperations(stores) {
  const sides = stores.map((store) => ({ ...store, encrypter: store.open(), lookUp: [], erase: [] }));
  for (let sample = 0; sample < SAMPLES; sample++) {
    for (const side of sides) {
      const [event] = await side.read(Math.floor((sample * side.subjects) / SAMPLES), 1);
      const timed = async (times, work) => {
        const started = performance.now();
        const result = await work();
        times.push(performance.now() - started);
        return result;
      };
      checkClear([await timed(side.lookUp, () => side.encrypter.decrypt(event))], 1);
      ok(
        (await timed(side.erase, () => new KeyService(side.encrypter.engine).eraseSubject(event.id))).keys[0]
          .outcome === 'destroyed',
      );
    }
  }
  for (const { encrypter } of sides) await encrypter.engine.close();
  const [small, large] = sides;
  return [
    {
      measure: 'One cold look-up: at 1,000,000 keys / at 1,000',
      value: median(large.lookUp) / median(small.lookUp),
      limit: 2,
    },
    {
      measure: 'One erasure: at 1,000,000 keys / at 1,000',
      value: median(large.erase) / median(small.erase),
      limit: 2,
    },
    { measure: 'One cold look-up at 1,000,000 keys, ms', value: median(large.lookUp) },
    { measure: 'One erasure at 1,000,000 keys, ms', value: median(large.erase) },
  ];
}

export default () =>
  withDatabase((smallUrl) =>
    withDatabase(async (largeUrl) => {
      const [small, large] = [await fill(smallUrl, 1000), await fill(largeUrl, 1_000_000)];
      const { rows } = await large.client.query(`SELECT pg_total_relation_size('gdpr_keys') AS bytes`);
      const results = [
        ...(await replayMemory(large)),
        ...(await singleOperations([small, large])),
        { measure: 'Key table with its index, bytes a key', value: rows[0].bytes / large.subjects },
      ];
      for (const { client } of [small, large]) await client.end();
      return results;
    }),
  );
