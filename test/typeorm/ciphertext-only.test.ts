import { Column, DataSource, Entity, PrimaryGeneratedColumn } from 'typeorm';
import { afterEach, beforeEach, expect, it } from 'vitest';
import { DataSubjectId, PersonalData, SerializedPersonalData } from '../../lib/core';
import { CiphertextOnly, protectDataSource } from '../../lib/typeorm';
import { createDatabase, describeOnEach, type TestDatabase } from '../support/databases';
import { failureOf, kitOn } from '../support/kit';

describeOnEach('@CiphertextOnly', (dialect) => {
  function entityOf(isChecked: boolean) {
    const Checked = isChecked ? CiphertextOnly : () => () => undefined;
    @Entity('pupil')
    class Pupil {
      @PrimaryGeneratedColumn() @DataSubjectId() id: number;
      @Column('text', { nullable: true }) @PersonalData() @Checked() name: string;
      @Column(dialect === 'postgres' ? 'bytea' : 'blob', { nullable: true })
      @PersonalData()
      @Checked()
      photo: Buffer;
      @SerializedPersonalData({ storageField: 'birth' }) @Checked() born: Date;
      @Column('text', { nullable: true }) birth: string;
    }
    return Pupil;
  }

  let database: TestDatabase;
  const sources: DataSource[] = [];
  const open = async (entity) => {
    sources.push(await new DataSource({ ...database.options, entities: [entity] }).initialize());
    return sources.at(-1);
  };
  beforeEach(async () => void (database = await createDatabase(dialect)));
  afterEach(async () => {
    for (const source of sources.splice(0)) await source.destroy();
    await database.drop();
  });

  const takes = (source: DataSource, column: string) =>
    source.query(`INSERT INTO pupil (${column}) VALUES ('Ada')`).then(
      () => source.query('DELETE FROM pupil').then(() => true),
      (error) => (expect(error.message).toMatch(/gdpr_ciphertext_/), false),
    );
  const takesPlaintext = async (source: DataSource) => [
    await takes(source, 'name'),
    await takes(source, 'photo'),
    await takes(source, 'birth'),
  ];
  const changesOf = (source: DataSource) => source.driver.createSchemaBuilder().log();
  const run = async (source: DataSource, queries) => {
    for (const { query, parameters } of queries) await source.query(query, parameters);
  };

  it('turns plaintext away, and lets in all that the library writes', async () => {
    const Pupil = entityOf(true);
    const { encrypter, keys } = kitOn();
    const source = protectDataSource(await open(Pupil), encrypter);
    await source.synchronize();
    expect(await takesPlaintext(source)).toEqual([false, false, false]);
    const pupils = source.getRepository(Pupil);
    const [full] = await pupils.save([
      { name: 'Ada', photo: Buffer.of(1), born: new Date(0) },
      { name: '', photo: Buffer.alloc(0) },
      {},
    ]);
    await keys.eraseSubject(full.id);
    const [erased] = await pupils.findBy({ id: full.id });
    await pupils.update(full.id, { name: erased.name, photo: erased.photo });
    expect((await failureOf(source.query("UPDATE pupil SET name = ''"))).message).toMatch(/gdpr_ciphertext_/);
    expect(await pupils.count()).toBe(3);
  });

  it('is added and dropped by generated migrations, each once, also where nobody protects the data source', async () => {
    const [without, checked] = [await open(entityOf(false)), await open(entityOf(true))];
    await without.synchronize();
    for (const [source, before] of [
      [checked, true],
      [without, false],
    ] as const) {
      const { upQueries, downQueries } = await changesOf(source);
      await run(source, upQueries);
      expect(await takesPlaintext(source)).toEqual([!before, !before, !before]);
      await run(source, downQueries.toReversed());
      expect(await takesPlaintext(source)).toEqual([before, before, before]);
      await run(source, upQueries);
      expect((await changesOf(source)).upQueries).toEqual([]);
    }
  });
});
