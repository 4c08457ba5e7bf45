import { DataSubjectId, FieldEncrypter, PersonalData } from 'nestjs-gdpr/core';
import { backfill, BlindIndex, protectDataSource, TypeOrmCryptoEngine } from 'nestjs-gdpr/typeorm';
import { ok } from 'node:assert';
import { randomUUID } from 'node:crypto';
import { Column, DataSource, Entity, PrimaryColumn } from 'typeorm';
import { withDatabase } from './measure.mjs';

const ROWS = 50_000;
const ROWS_OF_AN_INSERT = 1000;

class Reader {}
const decorate = (property, ...decorators) => decorators.forEach((own) => own(Reader.prototype, property));
decorate('id', PrimaryColumn('uuid'), DataSubjectId());
decorate('email', Column('text', { unique: true }), PersonalData({ rollout: 'migrate' }), BlindIndex());
decorate('name', Column('text'), PersonalData({ rollout: 'migrate' }));
Entity('reader')(Reader);

/** The same table with no rollout, whose inserts do nothing but encrypt. */
class Newcomer {}
for (const own of [PrimaryColumn('uuid'), DataSubjectId()]) own(Newcomer.prototype, 'id');
for (const own of [Column('text', { unique: true }), PersonalData(), BlindIndex()])
  own(Newcomer.prototype, 'email');
for (const own of [Column('text'), PersonalData()]) own(Newcomer.prototype, 'name');
Entity('newcomer')(Newcomer);

const batches = () =>
  Array.from({ length: ROWS / ROWS_OF_AN_INSERT }, (_, batch) =>
    Array.from({ length: ROWS_OF_AN_INSERT }, (_, at) => {
      const number = batch * ROWS_OF_AN_INSERT + at;
      return { id: randomUUID(), email: `reader${number}@example.com`, name: `Reader ${number}` };
    }),
  );

/** Each side gets a database and a key table of its own. */
const secondsOf = (entity, setUp, work) =>
  withDatabase(async (url) => {
    const options = { type: 'postgres', url, entities: [entity], synchronize: true };
    const source = await new DataSource(options).initialize();
    const encrypter = new FieldEncrypter(new TypeOrmCryptoEngine({ database: source }));
    protectDataSource(source, encrypter);
    await encrypter.engine.open();
    await setUp(source);
    const started = performance.now();
    await work(source);
    const seconds = (performance.now() - started) / 1000;
    await encrypter.engine.close();
    await source.destroy();
    return seconds;
  });

async function fillWithClearRows(source) {
  for (const rows of batches()) {
    const columns = ['id', 'email', 'name'].map((name) => rows.map((row) => row[name]));
    await source.query(
      'INSERT INTO reader (id, email, name) SELECT * FROM unnest($1::uuid[], $2::text[], $3::text[])',
      columns,
    );
  }
  await source.query('ANALYZE');
}

export default async function backfillSpeed() {
  const newcomers = batches();
  const insert = await secondsOf(
    Newcomer,
    () => undefined,
    async (source) => {
      for (const rows of newcomers) await source.manager.insert(Newcomer, rows);
    },
  );
  const whole = await secondsOf(Reader, fillWithClearRows, async (source) =>
    ok((await backfill(source)).changed === ROWS),
  );
  return [
    { measure: 'Backfill of 50,000 clear rows / bulk insert of as many', value: whole / insert, limit: 3 },
    { measure: 'Backfill of 50,000 clear rows, each with a new key, s', value: whole },
  ];
}
