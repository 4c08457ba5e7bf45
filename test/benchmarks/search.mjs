import { FieldEncrypter } from 'nestjs-gdpr/core';
import { protectDataSource, Searchable, TypeOrmCryptoEngine } from 'nestjs-gdpr/typeorm';
import { deepStrictEqual, ok } from 'node:assert';
import { hash } from 'node:crypto';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { ILike } from 'typeorm';
import { race, withDatabase } from './measure.mjs';
import { FIELDS, fieldsOf, mapValues, newIds, Person } from './people.mjs';
import { openTable } from './table.mjs';

const ROWS = 50_000;
const MANY_ROWS = 500_000;
const RARE = 'quixby';

const fraction = (seed) => hash('sha256', seed, 'buffer').readUInt32BE() / 2 ** 32;
const wordOf = (seed, syllables) =>
  Array.from({ length: syllables }, (_, at) => {
    const pick = (letters) => letters[Math.floor(fraction(`${seed}:${at}:${letters}`) * letters.length)];
    return pick('bcdfghklmnprstvw') + pick('aeiou');
  }).join('');
const SURNAMES = Array.from({ length: 2000 }, (_, at) => wordOf(`surname ${at}`, 4));
const GIVEN_NAMES = Array.from({ length: 300 }, (_, at) => wordOf(`given ${at}`, 3));

/** The n-th most common name is about 1/n as common as the first. */
const commonAmong = (names, seed) => names[Math.floor((names.length + 1) ** fraction(seed)) - 1];

/** Five in 50,000 have the rare surname. */
function personAt(id, at) {
  const surname = at % 10_000 === 7 ? RARE : commonAmong(SURNAMES, `s${at}`);
  const given = commonAmong(GIVEN_NAMES, `g${at}`);
  return {
    ...fieldsOf(id),
    name: `${surname} ${given}`,
    email: `${given}.${surname}${at % 997}@mail${at % 7}.test`,
  };
}

async function tableOf(url, name, Base, index) {
  class Row extends Base {}
  if (Base === Person) {
    Searchable()(Row.prototype, 'name');
    Searchable({ index })(Row.prototype, 'email');
  }
  const source = await openTable(url, name, Row);
  const table = {
    source,
    rows: source.getRepository(Row),
    async restart() {
      await table.engine?.close();
      table.engine = new TypeOrmCryptoEngine({ database: source });
      protectDataSource(source, new FieldEncrypter(table.engine));
      await table.engine.open();
    },
    async insert(people) {
      for (let at = 0; at < people.length; at += 500)
        await table.rows.insert(people.slice(at, at + 500).map((person) => ({ ...person })));
    },
    bytes: async () =>
      Number((await source.query(`SELECT pg_total_relation_size('"${name}"') AS size`))[0].size),
  };
  if (Base === Person) await table.restart();
  return table;
}

/** What a dump gives away to someone who also knows the addresses in one row of a hundred, and has no key. */
async function surnamesGuessed({ source }, people) {
  const rows = await source.query('SELECT id, "emailTokens" AS tokens FROM "substring"');
  const tokensOf = new Map(rows.map(({ id, tokens }) => [id, new Set(tokens)]));
  const surnameOf = ({ name }) => name.split(' ')[0];
  const known = new Map();
  for (const person of people.filter((_, at) => at % 100 === 0))
    known.set(surnameOf(person), [...(known.get(surnameOf(person)) ?? []), tokensOf.get(person.id)]);
  const signs = [...known]
    .filter(([, sets]) => sets.length >= 3)
    .map(([surname, sets]) => ({
      surname,
      shared: [...sets[0]].filter((token) => sets.every((set) => set.has(token))),
    }));
  const others = people.filter((_, at) => at % 100 !== 0);
  const guessFor = ({ id }) =>
    signs.find(({ shared }) => shared.every((token) => tokensOf.get(id).has(token)))?.surname;
  return (100 * others.filter((person) => guessFor(person) === surnameOf(person)).length) / others.length;
}

export default () =>
  withDatabase(async (url) => {
    const plain = await tableOf(url, 'plain', class {});
    const sealed = {};
    for (const index of [undefined, 'prefix', 'substring'])
      sealed[index ?? 'scan'] = await tableOf(url, index ?? 'scan', Person, index);
    const { scan, substring } = sealed;
    const results = [];
    const report = (measure, value, limit) => results.push({ measure, value, limit });

    const writes = await race(
      mapValues(sealed, (table) => ({
        prepare: () => table.rows.clear().then(() => newIds(1000).map(personAt)),
        run: table.insert,
      })),
      9,
    );
    const people = newIds(ROWS).map(personAt);
    for (const table of [plain, ...Object.values(sealed)])
      await table.rows.clear().then(() => table.insert(people));
    await plain.source.query('VACUUM ANALYZE');
    for (const index of ['prefix', 'substring']) {
      report(`Search: \`insert\` with a ${index} index, against none`, writes[index] / writes.scan);
      report(
        `Search: bytes a row for a ${index} index`,
        ((await sealed[index].bytes()) - (await scan.bytes())) / ROWS,
      );
    }
    report('Search: surnames guessed from substring tokens, %', await surnamesGuessed(substring, people));

    const sorting = { order: { name: 'ASC', id: 'ASC' }, skip: 40, take: 20 };
    const searching = { where: { email: ILike(`%${RARE.toUpperCase()}%`) }, order: { id: 'ASC' } };
    const asking = async (table, options, isCold) => {
      const expected = JSON.stringify(await plain.rows.find(options));
      ok(expected.length > 2);
      return {
        prepare: () => isCold && table.restart(),
        run: () => table.rows.find(options),
        check: (rows) => deepStrictEqual(JSON.stringify(rows), expected),
      };
    };
    const wholeTable = { run: () => plain.rows.find(), check: (rows) => ok(rows.length === ROWS) };
    for (const [keys, isCold] of [
      ['warm', false],
      ['cold', true],
    ]) {
      const times = await race(
        {
          wholeTable,
          sort: await asking(scan, sorting, isCold),
          search: await asking(scan, searching, isCold),
        },
        isCold ? 5 : 9,
      );
      report(
        `Search: sorted page, ${keys} keys, against a plain \`find\` of all`,
        times.sort / times.wholeTable,
        isCold ? undefined : 1.5,
      );
      report(
        `Search: no index, ${keys} keys, against a plain \`find\` of all`,
        times.search / times.wholeTable,
      );
      if (!isCold) report('Search: a plain `find` of all, ms', times.wholeTable);
    }
    const delay = monitorEventLoopDelay({ resolution: 1 });
    delay.enable();
    await scan.rows.find({ order: { name: 'ASC' }, skip: ROWS - 20, take: 20 });
    delay.disable();
    report('Search: longest pause of the event loop for the last sorted page, ms', delay.max / 1e6);

    const indexedSearch = async (rows) => {
      for (const [keys, isCold] of [
        ['warm', false],
        ['cold', true],
      ]) {
        const times = await race(
          { plain: await asking(plain, searching), indexed: await asking(substring, searching, isCold) },
          15,
        );
        report(
          `Search: rare substring in ${rows} rows, ${keys} keys, against plain ILIKE`,
          times.indexed / times.plain,
          isCold ? undefined : 2,
        );
        if (!isCold) report(`Search: plain ILIKE in ${rows} rows, ms`, times.plain);
      }
    };
    await indexedSearch('50,000');
    // The copies have no keys of their own, so a search that took one for a candidate would throw.
    const rareIds = people.filter(({ name }) => name.startsWith(RARE)).map(({ id }) => id);
    for (const [table, columns] of [
      ['plain', FIELDS],
      ['substring', [...FIELDS, 'emailTokens']],
    ]) {
      const list = columns.map((column) => `"${column}"`).join();
      await plain.source.query(
        `INSERT INTO "${table}" (id, ${list}) SELECT gen_random_uuid(), ${list} FROM "${table}", generate_series(1, 10)
          WHERE id <> ALL($1) LIMIT ${MANY_ROWS - ROWS}`,
        [rareIds],
      );
    }
    await plain.source.query('VACUUM ANALYZE');
    await indexedSearch('500,000');
    const refusal = await race(
      {
        refused: {
          run: () => substring.rows.find(sorting).catch((error) => error),
          check: ({ message }) => ok(/maxRows/.test(message)),
        },
      },
      9,
    );
    report('Search: refusal past maxRows in 500,000 rows, ms', refusal.refused);

    for (const { engine } of Object.values(sealed)) await engine.close();
    for (const { source } of [plain, ...Object.values(sealed)]) await source.destroy();
    return results;
  });
