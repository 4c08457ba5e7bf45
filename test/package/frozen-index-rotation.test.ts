// What was stored during and after a rotation of the index secret must keep opening. Never change the fixture.
import { Column, DataSource, Entity, In, PrimaryColumn } from 'typeorm';
import { expect, it, onTestFinished } from 'vitest';
import { DataSubjectId, FieldEncrypter, PersonalData } from '../../lib/core';
import { BlindIndex, protectDataSource } from '../../lib/typeorm';
import fixture from '../fixtures/rotated-index-secret.json';
import { engineOver } from '../support/kit';
import { MapStore } from '../support/map-store';

@Entity('member')
class Member {
  @PrimaryColumn('text') @DataSubjectId() id: string;
  @Column('text', { unique: true }) @PersonalData() @BlindIndex() email: string;
}

it.each(['halfway', 'finished'])('finds the rows of a rotation that is %s', async (moment) => {
  const { keys, rows } = fixture[moment];
  const store = new MapStore();
  store.rows = new Map(keys.map((row) => [row.address, row]));
  const engine = engineOver(store, { masterKey: fixture.masterKey });
  const source = new DataSource({
    type: 'better-sqlite3',
    database: ':memory:',
    entities: [Member],
    synchronize: true,
  });
  await protectDataSource(source, new FieldEncrypter(engine)).initialize();
  onTestFinished(() => engine.close().then(() => source.destroy()));
  for (const { id, email, emailIndex } of rows)
    await source.query('INSERT INTO member (id, email, emailIndex) VALUES (?, ?, ?)', [
      id,
      email,
      emailIndex,
    ]);

  const emails = ['a@example.com', 'b@example.com'];
  const found = await source.manager.find(Member, { where: { email: In(emails) }, order: { id: 'ASC' } });
  expect(found.map(({ email }) => email)).toEqual(emails);
});
