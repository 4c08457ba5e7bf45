import { cpSync, existsSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { createProject } from '../support/project';

describe('a configuration that names the root module', () => {
  it.each(['commonjs', 'module'])(
    'is written, and read as TypeScript in a %s package, and starts nothing',
    async (type) => {
      const { folder, run, sql } = createProject({ 'package.json': JSON.stringify({ type }) });
      cpSync('test/cli/starter', folder, { recursive: true });
      sql(
        'CREATE TABLE account (id varchar PRIMARY KEY NOT NULL, email varchar(99) NOT NULL UNIQUE, role varchar NOT NULL)',
      );
      sql("INSERT INTO account VALUES ('u1', 'ada@example.com', 'admin')");

      expect((await run('init')).stdout).toContain('Wrote src/gdpr.config.ts');
      expect(await run('init')).toMatchObject({
        status: 2,
        stderr: expect.stringContaining('exists already'),
      });

      const { status, stdout, stderr } = await run('doctor --json');
      expect([status, stderr]).toEqual([1, 'loading the application\n']);
      expect(JSON.parse(stdout).findings.filter(({ topic }) => topic !== 'addon')).toMatchObject([
        { level: 'problem', message: expect.stringContaining('No application has started') },
        { level: 'ok', topic: 'master-key' },
        { level: 'ok', topic: 'location' },
        { level: 'problem', message: expect.stringContaining('synchronize or dropSchema') },
        { level: 'problem', message: expect.stringContaining('nestjs-gdpr migration') },
        { level: 'problem', message: 'User.email is plaintext in 1 clear row.' },
        { level: 'advice', message: expect.stringContaining('User.email has no rollout option') },
      ]);
      expect(sql('SELECT * FROM account')).toEqual([{ id: 'u1', email: 'ada@example.com', role: 'admin' }]);
      expect(sql('SELECT name FROM sqlite_master', 'keys.sqlite')).toEqual([]);
    },
  );

  it('finds the default engine, and data sources under names of their own', async () => {
    const { run, sql, folder } = createProject({
      'gdpr.config.js': `
        const { DataSubjectId, GdprModule, PersonalData } = require('nestjs-gdpr');
        const { TypeOrmModule } = require('@nestjs/typeorm');
        const { Column, DataSource, Entity, PrimaryColumn } = require('typeorm');
        class Note {}
        for (const decorate of [PrimaryColumn('text'), DataSubjectId()]) decorate(Note.prototype, 'id');
        for (const decorate of [Column('text'), PersonalData()]) decorate(Note.prototype, 'text');
        Entity()(Note);
        const at = (database) => ({ type: 'better-sqlite3', database, entities: [Note] });
        const provide = (provide, file) => ({ provide, useFactory: () => new DataSource(at(file)).initialize() });
        const root = {
          module: class AppModule {},
          imports: [GdprModule.forRoot(), TypeOrmModule.forRoot(at('a')), TypeOrmModule.forRoot({ ...at('b'), name: 'b' })],
          providers: [provide('DATA_SOURCE', 'c'), provide('archive', 'd')],
        };
        module.exports = { module: root, dataSourceTokens: ['archive'] };`,
    });
    for (const file of 'abcd') {
      sql('CREATE TABLE note (id text PRIMARY KEY, text text)', file);
      sql("INSERT INTO note VALUES ('n1', 'clear')", file);
    }
    expect(JSON.parse((await run('backfill --json')).stdout)).toMatchObject({ changed: 4 });
    expect(existsSync(join(folder, 'a.gdpr-keys'))).toBe(true);
  });

  it.each([
    ['{ module: class AppModule {} }', 'must import GdprModule.forRoot()'],
    ['{ module: undefined }', 'module is undefined'],
    ['{ module: class AppModule {}, engine: 1 }', 'engine'],
  ])('is refused as %s', async (config, message) => {
    const { run } = createProject({ 'gdpr.config.js': `module.exports = ${config};` });
    expect(await run('inventory')).toMatchObject({
      status: 2,
      stdout: '',
      stderr: expect.stringContaining(message),
    });
  });
});
