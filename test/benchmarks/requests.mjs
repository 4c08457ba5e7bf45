// What a request does, one call at a time. GDPR_BENCH_ONLY takes a pattern for the rows to run.
import { FieldEncrypter } from 'nestjs-gdpr/core';
import { protectDataSource, TypeOrmCryptoEngine } from 'nestjs-gdpr/typeorm';
import { equal, ok } from 'node:assert';
import { Column, DataSource, Entity, PrimaryGeneratedColumn } from 'typeorm';
import { race, withDatabase } from './measure.mjs';
import { checkClear, checkSealed, FIELDS, fieldsOf, mapValues, newIds, PEERS, Person } from './people.mjs';

const STORED = 10_000;
const CALLS = 50;
const TEAM = 400;
const PHONE = 'phone:'.padEnd(27, '5');

function entityOf(name, Base, strategy, transformer) {
  class Row extends Base {}
  PrimaryGeneratedColumn(strategy)(Row.prototype, 'id');
  for (const field of FIELDS) Column('text', { transformer })(Row.prototype, field);
  if (name.endsWith('_changed')) Column('integer')(Row.prototype, 'team');
  Entity(name)(Row);
  return Row;
}

/** Each kind of work has a table of its own, so that none is slowed by what another left. */
async function contenderOf(url, name, Base, transformer) {
  const strategies = { read: 'uuid', changed: 'uuid', added: 'uuid', counted: 'increment' };
  const entities = mapValues(strategies, (strategy, use) =>
    entityOf(`${name}_${use}`, Base, strategy, transformer),
  );
  const options = { type: 'postgres', url, entities: Object.values(entities), synchronize: true };
  const source = await new DataSource(options).initialize();
  const engine = Base === Person ? new TypeOrmCryptoEngine({ database: source, native: true }) : undefined;
  if (engine) protectDataSource(source, new FieldEncrypter(engine));
  const tables = mapValues(entities, (entity) => source.getRepository(entity));
  const ids = newIds(STORED);
  for (let start = 0; start < STORED; start += 500)
    await tables.read.insert(ids.slice(start, start + 500).map(fieldsOf));
  await tables.changed.insert(ids.slice(0, 2 * TEAM).map((id, at) => ({ ...fieldsOf(id), team: at % 2 })));
  const checkStored = async (use) =>
    name === 'none' || checkSealed(await source.query(`SELECT * FROM "${name}_${use}" LIMIT 100`));
  return { ...tables, source, engine, ids, checkStored };
}

const newPeople = (count) => newIds(count).map((id) => ({ ...fieldsOf(id), id: undefined }));

async function oneByOne(inputs, call) {
  const results = [];
  for (const input of inputs) results.push(await call(input));
  return results;
}

const saving = (use) => (contender) => ({
  prepare: () => newPeople(CALLS),
  run: (people) => oneByOne(people, (person) => contender[use].save(person)),
  check: (saved) => (ok(saved.every(({ id }) => id)), contender.checkStored(use)),
});

/** Each row has its work, its target, its number of rounds, and what each contender does. */
const ROWS = [
  [`\`save\` of a new person, UUID, ${CALLS} calls`, 1.5, 31, saving('added')],
  [
    `\`findOneBy\` id, warm, ${CALLS} calls`,
    1,
    61,
    ({ read, ids }) => ({
      run: () => oneByOne(ids.slice(0, CALLS), (id) => read.findOneBy({ id })),
      check: (people) => checkClear(people, CALLS),
    }),
  ],
  [
    `\`update(id, { phone })\`, ${CALLS} calls`,
    1.2,
    61,
    ({ changed, ids, checkStored }) => ({
      run: () => oneByOne(ids.slice(0, CALLS), (id) => changed.update(id, { phone: PHONE })),
      check: (results) => (ok(results.every(({ affected }) => affected === 1)), checkStored('changed')),
    }),
  ],
  [
    `One update of ${TEAM} rows`,
    4,
    61,
    ({ changed, checkStored }) => ({
      prepare: () => changed.query(`VACUUM "${changed.metadata.tableName}"`),
      run: () => changed.update({ team: 1 }, { phone: PHONE }),
      check: ({ affected }) => (equal(affected, TEAM), checkStored('changed')),
    }),
  ],
  [`\`save\` of a new person, auto-increment, ${CALLS} calls`, 1.8, 31, saving('counted')],
  [
    '`insert` of 2,000, auto-increment',
    1.2,
    11,
    ({ counted, checkStored }) => ({
      prepare: () => counted.clear().then(() => newPeople(2000)),
      run: (people) => counted.insert(people),
      check: ({ identifiers }) => (
        equal(new Set(identifiers.map(({ id }) => id)).size, 2000),
        checkStored('counted')
      ),
    }),
  ],
  [
    '`find` of 10,000, warm',
    0.33,
    15,
    ({ read }) => ({ run: () => read.find(), check: (people) => checkClear(people, STORED) }),
  ],
];

export default () =>
  withDatabase(async (url) => {
    const peer = 'typeorm-encrypted';
    const contenders = {
      none: await contenderOf(url, 'none', class {}),
      native: await contenderOf(url, 'native', Person),
      [peer]: await contenderOf(url, peer, class {}, PEERS[peer]),
    };
    await contenders.none.source.query('VACUUM ANALYZE');
    const wanted = new RegExp(process.env.GDPR_BENCH_ONLY ?? '');
    const results = [];
    for (const [work, target, rounds, turnOf] of ROWS.filter(([name]) => wanted.test(name)))
      results.push({ work, times: await race(mapValues(contenders, turnOf), rounds), targets: [target] });
    for (const { engine, source } of Object.values(contenders)) {
      await engine?.close();
      await source.destroy();
    }
    return results;
  });
