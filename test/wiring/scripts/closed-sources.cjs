// Run with --expose-gc. It prints how many of 20 closed data sources an engine that lives on keeps in memory.
require('reflect-metadata');
const { setTimeout: sleep } = require('node:timers/promises');
const { FieldEncrypter, InMemoryCryptoEngine } = require('nestjs-gdpr/core');
const { protectDataSource } = require('nestjs-gdpr/typeorm');
const { DataSource } = require('typeorm');
const { database } = require('./entity.cjs');
const { Pupil } = require('./indexed.entity.cjs');

const encrypter = new FieldEncrypter(new InMemoryCryptoEngine());

async function serveTenant(isOpened) {
  const source = protectDataSource(new DataSource({ ...database, entities: [Pupil] }), encrypter);
  if (isOpened) {
    await (await source.initialize()).manager.save(Pupil, { id: 'a', email: 'clear' });
    await source.destroy();
  }
  return new WeakRef(source);
}

async function main() {
  const sources = [];
  for (let count = 0; count < 20; count++) sources.push(await serveTenant(count % 2 === 0));
  await sleep(50);
  globalThis.gc();
  console.log(sources.filter((source) => source.deref()).length);
  await encrypter.engine.close();
}

main();
