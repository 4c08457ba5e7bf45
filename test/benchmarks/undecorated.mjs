// The library patches TypeORM for the whole thread, so each side of this comparison runs in threads of its own.
import { ok } from 'node:assert';
import { once } from 'node:events';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';
import { Column, DataSource, Entity, PrimaryColumn } from 'typeorm';
import { median, withDatabase } from './measure.mjs';

const WORKS = {
  'find of 2,000 rows': async (products) => ok((await products.find()).length === 2000),
  findOneBy: async (products, id) => ok(await products.findOneBy({ id })),
  'save of one row': (products, id) => products.save({ id, name: String(Math.random()) }),
};
const CALLS = { 'find of 2,000 rows': 2, findOneBy: 20, 'save of one row': 5 };

async function serve({ url, hasModule }) {
  class Product {}
  PrimaryColumn('integer')(Product.prototype, 'id');
  Column('text')(Product.prototype, 'name');
  Entity('product')(Product);
  const source = new DataSource({
    type: 'postgres',
    url,
    entities: [Product],
    synchronize: true,
    extra: { options: '-c synchronous_commit=off' },
  });
  if (hasModule) {
    const [{ FieldEncrypter, InMemoryCryptoEngine }, { protectDataSource }] = [
      await import('nestjs-gdpr/core'),
      await import('nestjs-gdpr/typeorm'),
    ];
    protectDataSource(source, new FieldEncrypter(new InMemoryCryptoEngine()));
  }
  const products = (await source.initialize()).getRepository(Product);
  await source.query(
    `INSERT INTO product SELECT n, 'tea' FROM generate_series(0, 1999) n ON CONFLICT DO NOTHING`,
  );
  parentPort.on('message', async (work) => {
    const started = performance.now();
    for (let call = 0; call < CALLS[work]; call++) await WORKS[work](products, call);
    parentPort.postMessage(performance.now() - started);
  });
  parentPort.postMessage('ready');
}

if (!isMainThread) await serve(workerData);

export default () =>
  withDatabase(async (url) => {
    const threads = [];
    // Two threads with the same code differ by a few percent, so each side has eight.
    for (const hasModule of Array(4).fill([true, false, false, true]).flat()) {
      const worker = new Worker(new URL(import.meta.url), { workerData: { url, hasModule }, execArgv: [] });
      await once(worker, 'message');
      threads.push({ worker, hasModule });
    }
    const results = [];
    for (const work in WORKS) {
      const times = { true: [], false: [] };
      for (let round = -150; round < 200; round++) {
        for (const { worker, hasModule } of threads) {
          worker.postMessage(work);
          const [time] = await once(worker, 'message');
          if (round >= 0) times[hasModule].push(time);
        }
      }
      results.push({
        measure: `Undecorated entity, ${work}: with the module / without`,
        value: median(times.true) / median(times.false),
        limit: 1.03,
      });
    }
    await Promise.all(threads.map(({ worker }) => worker.terminate()));
    return results;
  });
