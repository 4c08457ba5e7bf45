import { FieldEncrypter } from 'nestjs-gdpr/core';
import { protectDataSource, TypeOrmCryptoEngine } from 'nestjs-gdpr/typeorm';
import { race, withDatabase } from './measure.mjs';
import { checkClear, checkSealed, CIPHERS, fieldsOf, mapValues, newIds, PEERS, Person } from './people.mjs';
import { openTable } from './table.mjs';

const ROWS = 10_000;

async function tableOf(url, name, Base, transformer) {
  class Row extends Base {}
  const source = await openTable(url, name, Row, transformer);
  return { source, repository: source.getRepository(Row) };
}

export default () =>
  withDatabase(async (url) => {
    const tables = { none: await tableOf(url, 'none', class {}) };
    for (const name in CIPHERS) tables[name] = await tableOf(url, name, Person);
    for (const name in PEERS) tables[name] = await tableOf(url, name, class {}, PEERS[name]);
    const engines = {};
    async function restart(name) {
      await engines[name]?.close();
      engines[name] = new TypeOrmCryptoEngine({ database: tables[name].source, native: CIPHERS[name] });
      protectDataSource(tables[name].source, new FieldEncrypter(engines[name]));
      await engines[name].open();
    }
    for (const name in CIPHERS) await restart(name);

    const inserting = ({ source, repository }, name) => ({
      prepare: () => repository.clear().then(() => newIds(ROWS).map(fieldsOf)),
      async run(rows) {
        for (let start = 0; start < ROWS; start += 500)
          await repository.insert(rows.slice(start, start + 500));
      },
      check: async () => name === 'none' || checkSealed(await source.query(`SELECT * FROM "${name}"`)),
    });
    const finding =
      (isCold) =>
      ({ repository }, name) => ({
        prepare: () => isCold && name in CIPHERS && restart(name),
        run: () => repository.find(),
        check: (rows) => checkClear(rows, ROWS),
      });
    const results = [
      {
        work: '`insert` 10,000 new subjects, 500 a call',
        times: await race(mapValues(tables, inserting), 7),
        targets: [1],
      },
    ];
    await tables.none.source.query('VACUUM ANALYZE');
    results.push(
      {
        work: '`find` 10,000 rows, warm keys',
        times: await race(mapValues(tables, finding(false)), 15),
        targets: [0.5, 1.2],
      },
      {
        work: '`find` 10,000 rows, cold keys',
        times: await race(mapValues(tables, finding(true)), 15),
        targets: [1],
      },
    );
    for (const engine of Object.values(engines)) await engine.close();
    for (const { source } of Object.values(tables)) await source.destroy();
    return results;
  });
