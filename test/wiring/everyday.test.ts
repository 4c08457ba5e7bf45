import { Test } from '@nestjs/testing';
import { TypeOrmModule } from '@nestjs/typeorm';
import { readdirSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { Column, DataSource, Entity, PrimaryGeneratedColumn } from 'typeorm';
import { expect, it, onTestFinished } from 'vitest';
import { CryptoEngine, DataSubjectId, GdprModule, KeyService, PersonalData } from '../../lib';
import { resetInMemoryKeys, withInMemoryKeys } from '../../lib/testing';
import { BlindIndex } from '../../lib/typeorm';
import { createDatabase, describeOnEach, queryDirectly } from '../support/databases';
import { createProject } from '../support/project';

const TYPEORM = resolve('node_modules/typeorm/cli.js');

const dataSourceFile = (options: object) => `
  const { DataSubjectId, FieldEncrypter, PersonalData } = require('nestjs-gdpr/core');
  const { BlindIndex, protectDataSource, TypeOrmCryptoEngine } = require('nestjs-gdpr/typeorm');
  const { Column, DataSource, Entity, PrimaryColumn } = require('typeorm');
  class Pupil {}
  for (const decorate of [PrimaryColumn('varchar'), DataSubjectId()]) decorate(Pupil.prototype, 'id');
  for (const decorate of [Column('text', { unique: true }), PersonalData(), BlindIndex()]) decorate(Pupil.prototype, 'name');
  Entity()(Pupil);
  const source = new DataSource({ ...${JSON.stringify(options)}, entities: [Pupil], migrations: ['db/*.js'] });
  const encrypter = new FieldEncrypter(new TypeOrmCryptoEngine({ database: source }));
  module.exports = { source: protectDataSource(source, encrypter), encrypter };`;

describeOnEach(
  'one protected data source file',
  (dialect) =>
    it("serves the command, TypeORM's command line, a migration that writes entities, and a seed script", async () => {
      const { options, drop } = await createDatabase(dialect);
      onTestFinished(drop);
      const { run, node, write, folder } = createProject({
        'data-source.js': dataSourceFile(options),
        'gdpr.config.js': `module.exports = { dataSources: [require('./data-source').source] };`,
        'seed.js': `
          const { source, encrypter } = require('./data-source');
          source.initialize().then(async () => {
            await source.manager.save('Pupil', { id: 'p3', name: 'Cy' });
            console.log((await source.manager.find('Pupil', { order: { id: 'ASC' } })).map(({ name }) => name).join());
            await encrypter.engine.close();
            await source.destroy();
          });`,
      });
      const typeorm = (line: string) => node([TYPEORM, ...line.split(' '), '-d', 'data-source.js']);
      await queryDirectly(
        options,
        'CREATE TABLE pupil (id varchar PRIMARY KEY NOT NULL, name varchar(40) NOT NULL UNIQUE)',
      );
      await queryDirectly(options, "INSERT INTO pupil VALUES ('p1', 'Ada')");

      expect((await run('migration')).stdout).toMatch(/^Wrote db.\d+-ProtectPersonalData.js/);
      write(
        'db/add.js',
        `exports.Add9000000000000 = class Add9000000000000 {
          up = (queryRunner) => queryRunner.manager.insert('Pupil', { id: 'p2', name: 'Bo' });
        };`,
      );
      expect(await typeorm('migration:run')).toMatchObject({ status: 0 });
      expect((await typeorm('migration:generate db/Again')).stdout).toContain(
        'No changes in database schema',
      );
      expect(readdirSync(join(folder, 'db'))).toHaveLength(2);

      expect(await node(['seed.js'])).toMatchObject({ status: 0, stdout: 'Ada,Bo,Cy\n' });
      const stored = await queryDirectly(options, 'SELECT name FROM pupil ORDER BY id');
      expect(stored.map(({ name }) => name.length > 40)).toEqual([false, true, true]);
    }),
  ['postgres'],
);

@Entity()
class Pupil {
  @PrimaryGeneratedColumn() @DataSubjectId() id: number;
  @Column('text', { unique: true }) @PersonalData() @BlindIndex() name: string;
}

describeOnEach(
  'resetting the database between tests',
  (dialect) => {
    async function start(adapt = (builder) => builder) {
      const { options, drop } = await createDatabase(dialect);
      const imports = [
        TypeOrmModule.forRoot({ ...options, entities: [Pupil], synchronize: true }),
        GdprModule.forRoot(),
      ];
      const app = await (await adapt(Test.createTestingModule({ imports })).compile()).init();
      onTestFinished(() => app.close().then(drop));
      return { source: app.get(DataSource), engine: app.get(CryptoEngine), keys: app.get(KeyService) };
    }

    it('lets the next test use the id of a subject whom the last one erased', async () => {
      const { source, engine, keys } = await start(withInMemoryKeys);
      let heard = 0;
      keys.onErased(() => void heard++, { name: 'counter' });
      for (const round of [1, 2, 3]) {
        await resetInMemoryKeys(engine);
        await source.synchronize(true);
        await source.manager.save(Pupil, { name: 'Ada' });
        expect(await source.manager.findBy(Pupil, { name: 'Ada' })).toMatchObject([{ id: 1 }]);
        expect(await keys.eraseSubject(1)).toMatchObject({ sequence: 1, keys: [{ outcome: 'destroyed' }] });
        expect(await source.query('SELECT "nameIndex" FROM pupil')).toEqual([{ nameIndex: null }]);
        await expect.poll(() => heard, { timeout: 60_000 }).toBeGreaterThanOrEqual(round);
      }
    });

    it('says that it dropped a real key store, which it never resets', async () => {
      const { source, engine } = await start();
      await source.synchronize(true);
      await expect(source.manager.save(Pupil, { name: 'Ada' })).rejects.toThrow(
        /GDPR-5004.*withInMemoryKeys/,
      );
      await expect(resetInMemoryKeys(engine)).rejects.toThrow('InMemoryCryptoEngine only');
    });
  },
  ['postgres'],
);
