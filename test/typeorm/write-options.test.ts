import { Column, Entity, In, PrimaryColumn, PrimaryGeneratedColumn } from 'typeorm';
import { expect, it } from 'vitest';
import { DataSubjectId, PersonalData, SerializedPersonalData } from '../../lib/core';
import { BlindIndex } from '../../lib/typeorm';
import { describeOnEach } from '../support/databases';
import { failureOf } from '../support/kit';
import { useProtectedSource } from '../support/protected-source';

const asJson = { to: (value) => JSON.stringify(value), from: (text) => JSON.parse(text) };
const asDate = { to: (date) => date?.toISOString(), from: (text) => (text == null ? text : new Date(text)) };

@Entity('pupil')
class Pupil {
  @PrimaryGeneratedColumn() @DataSubjectId() id: number;
  @Column('text', { nullable: true, unique: true })
  @PersonalData({ replacement: 'Anonymous' })
  @BlindIndex()
  nick: string;
  @Column('text', { nullable: true, transformer: asJson }) @PersonalData() diet: any;
  @Column('text', { nullable: true, transformer: asDate }) @PersonalData() born: any;
  @Column('integer', { default: 1 }) grade: number;
}

describeOnEach('writes as in plain TypeORM', (dialect) => {
  const isPostgres = dialect === 'postgres';

  @Entity('dossier')
  class Dossier {
    @PrimaryColumn('varchar') @DataSubjectId() owner: string;
    @PrimaryColumn('integer') page: number;
    @Column(isPostgres ? 'bytea' : 'blob', { nullable: true }) @PersonalData() photo: Buffer;
    @Column(isPostgres ? 'jsonb' : 'json', { nullable: true })
    @PersonalData({ scope: 'value' })
    answers: object;
    @Column(
      isPostgres
        ? { type: 'varchar', array: true, nullable: true }
        : { type: 'simple-array', nullable: true },
    )
    @PersonalData()
    tags: string[];
    @SerializedPersonalData() seen: Date;
    @Column('text', { nullable: true }) seenEncrypted: string;
  }

  const db = useProtectedSource(dialect, [Pupil, Dossier]);
  const pupils = () => db.repository(Pupil);
  const details = () => ({
    photo: Buffer.from('canary'),
    answers: { 'a "b"': 'canary \\' },
    tags: ['canary 1', 'canary 2'],
    seen: new Date(5),
  });

  it('start no transaction that a subscriber hears of, and reload nothing, when told not to', async () => {
    const heard = [];
    db.source.subscribers.push({ afterTransactionCommit: () => void heard.push('commit') });
    try {
      const pupil = await pupils().save({ nick: 'canary 1' }, { transaction: false });
      await pupils().save({ ...pupil, nick: 'canary 2' }, { transaction: false });
      const template = { nick: 'canary 3' };
      const result = await pupils()
        .createQueryBuilder()
        .insert()
        .values(template)
        .updateEntity(false)
        .execute();
      expect([heard, template, result.identifiers, result.generatedMaps]).toEqual([
        [],
        { nick: 'canary 3' },
        [],
        [],
      ]);
      expect(await pupils().save({ nick: 'canary 4' }, { reload: false })).not.toHaveProperty('id');
      expect((await pupils().find({ order: { id: 'ASC' } })).map(({ nick }) => nick)).toEqual(
        [2, 3, 4].map((at) => `canary ${at}`),
      );
    } finally {
      db.source.subscribers.pop();
    }
  });

  it('store a number as text, and index a live value that equals the replacement', async () => {
    await pupils().save([{ nick: 5_550_100 }, { nick: 'Anonymous' }]);
    expect(await pupils().countBy({ nick: In(['5550100', 'Anonymous']) })).toBe(2);
    expect((await failureOf(pupils().save({ nick: 'Anonymous' }))).name).toBe('QueryFailedError');
  });

  it('save and remove an erased row whose transformers do not expect a replacement', async () => {
    const { id } = await pupils().save({ nick: 'canary', diet: { canary: true }, born: new Date(5) });
    await db.kit.keys.eraseSubject(id);
    const pupil = await pupils().findOneBy({ id });
    await pupils().save(Object.assign(pupil, { grade: 2 }));
    expect(await pupils().find()).toEqual([{ id, nick: 'Anonymous', diet: null, born: null, grade: 2 }]);
    expect((await failureOf(pupils().save({ id, diet: { canary: true } }))).code).toBe('GDPR-6004');
    await pupils().remove(pupil);
    expect(await db.rows(Pupil)).toEqual([]);
  });

  it('repair or remove a row whose ciphertext is damaged', async () => {
    const [a, b] = await pupils().save([1, 2, 3].map((at) => ({ nick: `canary ${at}`, diet: 'canary' })));
    await db.source.query(`UPDATE pupil SET nick = SUBSTR(nick, 1, LENGTH(nick) - 5) WHERE id < 3`);
    expect((await failureOf(pupils().find({ withDeleted: true }))).name).toBe('DataException');
    await pupils().save([a, { id: 3, grade: 2 }]);
    await pupils().remove(pupils().create({ id: b.id }));
    expect(await pupils().find({ order: { id: 'ASC' } })).toMatchObject([a, { nick: 'canary 3', grade: 2 }]);
  });

  it('update and move many rows with every shape of column', async () => {
    const dossiers = db.repository(Dossier);
    await dossiers.insert([...'abc'].map((owner, page) => ({ owner, page })));
    await dossiers.update({ page: In([0, 1]) }, details());
    await dossiers.update({ page: In([0, 1, 2]) }, { owner: 'b' });
    await db.kit.keys.eraseSubject('a');
    expect(await dossiers.find({ order: { page: 'ASC' } })).toMatchObject([
      details(),
      details(),
      { photo: null },
    ]);
    await dossiers.update({ owner: 'b' }, { page: () => 'page + 10', tags: ['canary 3'] });
    expect((await dossiers.find()).map(({ tags }) => tags)).toEqual(Array(3).fill(['canary 3']));
  });

  if (dialect !== 'sqlite') {
    it('evaluate a condition that picks rows at random only once', async () => {
      await pupils().insert(Array.from({ length: 40 }, () => ({ grade: 1 })));
      const random = isPostgres ? 'random()' : 'rand()';
      const update = pupils().createQueryBuilder().update().set({ diet: 'canary', grade: 2 });
      update.where(`id IN (SELECT id FROM (SELECT id FROM pupil ORDER BY ${random} LIMIT 20) chosen)`);
      expect((await update.execute()).affected).toBe(20);
      expect((await pupils().findBy({ grade: 2 })).map(({ diet }) => diet)).toEqual(Array(20).fill('canary'));
    });
  }

  if (isPostgres) {
    it('skip an upsert that changes no value', async () => {
      const options = {
        conflictPaths: ['owner', 'page'],
        skipUpdateIfNoValuesChanged: true,
        returning: ['page'],
      };
      const sync = async (changes = {}) =>
        (await db.repository(Dossier).upsert({ owner: 'a', page: 1, ...details(), ...changes }, options)).raw;
      const stamp = async () => (await db.source.query('SELECT xmin FROM dossier'))[0].xmin;
      await sync();
      const before = await stamp();
      await sync();
      expect(await stamp()).toBe(before);
      await sync({ tags: ['canary 3'] });
      expect(await db.repository(Dossier).find()).toMatchObject([{ ...details(), tags: ['canary 3'] }]);
    });
  }

  if (isPostgres || dialect === 'sqlite') {
    it('upsert rows with auto-increment ids', async () => {
      const { id } = await pupils().save({ nick: 'canary 1' });
      const rows = [1, 2].map((at) => ({ nick: `canary ${at}`, diet: `canary diet ${at}` }));
      expect((await pupils().upsert(rows, ['nick'])).identifiers).toEqual([{ id }, { id: 3 }]);
      expect(await pupils().find({ order: { id: 'ASC' } })).toMatchObject(rows);
    });
  }

  if (dialect === 'mysql' || dialect === 'mariadb') {
    it('follow auto-increment ids that go up in steps', async () => {
      const rows = [1, 2, 3].map((at) => ({ nick: `canary ${at}` }));
      await db.source.transaction(async (manager) => {
        await manager.query('SET auto_increment_increment = 5');
        await manager.insert(Pupil, rows).finally(() => manager.query('SET auto_increment_increment = 1'));
      });
      const idsAndNicks = (list) => list.map(({ id, nick }) => [id, nick]);
      expect(idsAndNicks(await pupils().find({ order: { id: 'ASC' } }))).toEqual(idsAndNicks(rows));
    });
  }
});

describeOnEach(
  'ids that a trigger chooses',
  (dialect) => {
    const db = useProtectedSource(dialect, [Pupil]);

    it('are the subjects of their rows, once an insert has failed on the new trigger', async () => {
      await db.repository(Pupil).remove(await db.repository(Pupil).save({ nick: 'canary' }));
      await db.source.query(
        `CREATE FUNCTION renumber() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.id := NEW.id + 100; RETURN NEW; END';
         CREATE TRIGGER renumber BEFORE INSERT ON pupil FOR EACH ROW EXECUTE FUNCTION renumber()`,
      );
      expect((await failureOf(db.repository(Pupil).save({ nick: 'canary' }))).message).toMatch(/new trigger/);
      const insert = db.repository(Pupil).createQueryBuilder().insert();
      const { raw } = await insert
        .values([{ nick: 'canary 1' }, { nick: 'canary 2' }])
        .returning('nick')
        .execute();
      const stored = await db.source.query('SELECT nick FROM pupil ORDER BY id');
      expect(raw).toMatchObject(stored);
      expect(await db.repository(Pupil).findBy({ nick: 'canary 2' })).toMatchObject([
        { id: 104, nick: 'canary 2' },
      ]);
    });
  },
  ['postgres'],
);
