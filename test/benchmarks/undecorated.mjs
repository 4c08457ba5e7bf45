// The library patches a whole copy of TypeORM, so each side of this comparison gets copies of its own.
import { ok } from 'node:assert';
import { randomInt } from 'node:crypto';
import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import { median, withDatabase } from './measure.mjs';

const require = createRequire(import.meta.url);

const WORKS = {
  'find of 2,000 rows': [300, async (products) => ok((await products.find()).length === 2000)],
  findOneBy: [3000, async (products, id) => ok(await products.findOneBy({ id }))],
  'save of one row': [1500, (products, id) => products.save({ id, name: String(Math.random()) })],
};

function freshTypeOrm() {
  const folder = dirname(require.resolve('typeorm'));
  for (const file in require.cache) if (file.startsWith(folder)) delete require.cache[file];
  return require('typeorm');
}

async function open(url, hasModule) {
  const { Column, DataSource, Entity, PrimaryColumn } = freshTypeOrm();
  class Product {}
  PrimaryColumn('integer')(Product.prototype, 'id');
  Column('text')(Product.prototype, 'name');
  Entity('product')(Product);
  const extra = { options: '-c synchronous_commit=off' };
  const source = new DataSource({ type: 'postgres', url, entities: [Product], synchronize: true, extra });
  if (hasModule) {
    const { FieldEncrypter, InMemoryCryptoEngine } = require('nestjs-gdpr/core');
    require('nestjs-gdpr/typeorm').protectDataSource(source, new FieldEncrypter(new InMemoryCryptoEngine()));
  }
  await source.initialize();
  await source.query(
    `INSERT INTO product SELECT n, 'tea' FROM generate_series(0, 1999) n ON CONFLICT DO NOTHING`,
  );
  return { source, hasModule, products: source.getRepository(Product) };
}

export default () =>
  withDatabase(async (url) => {
    const sides = [];
    for (const hasModule of [true, false, false, true]) sides.push(await open(url, hasModule));
    const results = [];
    for (const [work, [rounds, run]] of Object.entries(WORKS)) {
      const times = { true: [], false: [] };
      for (let round = 0; round < 2 * rounds; round++) {
        // In a fixed order, garbage collections would keep falling on the same side.
        const waiting = [...sides];
        while (waiting.length > 0) {
          const [{ products, hasModule }] = waiting.splice(randomInt(waiting.length), 1);
          const started = performance.now();
          await run(products, round % 2000);
          // The first half warms up.
          if (round >= rounds) times[hasModule].push(performance.now() - started);
        }
      }
      const value = median(times.true) / median(times.false);
      results.push({ measure: `Undecorated entity, ${work}: with the module / without`, value, limit: 1.03 });
    }
    for (const { source } of sides) await source.destroy();
    return results;
  });
