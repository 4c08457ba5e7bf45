// Runs the commands of docs/adopting.md on a populated table, while two releases serve at once.
import { execFile } from 'node:child_process';
import { readFileSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { expect, it, onTestFinished } from 'vitest';
import { createDatabase, describeOnEach, type Dialect, temporaryFolder } from '../../support/databases';
import { Traffic } from './traffic';

const load = createRequire(resolve('test/e2e/adopting/adopting.test.ts'));
const { FieldEncrypter, KeyService } = load('nestjs-gdpr/core');
const { protectDataSource } = load('nestjs-gdpr/typeorm');
const { DataSource } = load('typeorm');
const { releaseAt } = load('./releases.cjs');

const COMMAND = [resolve('dist/cli/main.js'), '--config', resolve('test/e2e/adopting/gdpr.config.cjs')];
const PEOPLE = 600;

function commandsUnder(heading: string) {
  const page = readFileSync('docs/adopting.md', 'utf8');
  const section = page.split(/^#+ /m).find((text) => text.startsWith(heading));
  return /^```sh\n(.*?)\n```/ms.exec(section)[1].split('\n');
}

async function setUp(dialect: Dialect) {
  const [database, keyDatabase] = [await createDatabase(dialect), await createDatabase(dialect)];
  const folder = temporaryFolder();
  const releases: any[] = [];
  onTestFinished(async () => {
    for (const { engine, dataSource } of releases) {
      await engine?.close();
      await dataSource.destroy();
    }
    await Promise.all([database.drop(), keyDatabase.drop()]);
    rmSync(folder, { recursive: true });
  });

  return {
    async start(step: string) {
      const release = releaseAt(step, database.options, keyDatabase.options);
      if (release.engine) protectDataSource(release.dataSource, new FieldEncrypter(release.engine));
      await release.dataSource.initialize();
      releases.push(release);
      await release.engine?.open();
      return { ...release, members: release.dataSource.getRepository(release.Member) };
    },
    /** Each command must exit with 0. */
    async follow(heading: string, step: string) {
      const env = { ...process.env, RELEASE: JSON.stringify([step, database.options, keyDatabase.options]) };
      for (const line of commandsUnder(heading)) {
        // These releases are JavaScript.
        if (line === 'npm run build') continue;
        const [, program, ...words] = line.split(' ');
        if (program === 'nestjs-gdpr') {
          await promisify(execFile)(process.execPath, [...COMMAND, ...words], { cwd: folder, env }).catch(
            ({ stdout, stderr }) => expect.fail(`${line}\n${stdout}${stderr}`),
          );
          continue;
        }
        expect([program, words[0]]).toEqual(['typeorm', 'migration:run']);
        const migrations = [join(folder, 'migrations/*.js')];
        const source = await new DataSource({ ...database.options, migrations }).initialize();
        expect(await source.runMigrations().finally(() => source.destroy())).toHaveLength(1);
      }
    },
  };
}

describeOnEach(
  'adopting the library',
  (dialect) => {
    it(
      'loses no login, no write and no uniqueness, forwards and backwards',
      { timeout: 600_000 },
      async () => {
        const { start, follow } = await setUp(dialect);
        const old = await start('old');
        await old.dataSource.synchronize();
        await old.members.insert(
          Array.from({ length: PEOPLE }, (_, n) => ({
            email: `Person${n}@example.com`,
            name: `Person ${n}`,
          })),
        );
        const all = async ({ members }) =>
          (await members.find({ order: { id: 'ASC' } })).map((row) => ({ ...row }));
        const stored = async () => JSON.stringify(await old.dataSource.query('SELECT * FROM member'));
        const [first, second, ...people] = await all(old);
        const erase = async ({ engine, Member }, { id, email }) => {
          const isGone = async () => !(await stored()).includes(email);
          await new KeyService(engine).eraseSubject(id, { of: Member });
          await expect.poll(isGone, { timeout: 60_000 }).toBe(true);
        };

        const traffic = new Traffic(people, [old.members]);
        onTestFinished(() => traffic.stop().catch(() => undefined));
        /** The next release comes up beside the present one, and then takes over. */
        const deploy = async (present, next) => {
          await traffic.serve(present.members, next.members);
          await traffic.serve(next.members);
        };

        await follow('1.', 'prepare');
        const [prepare, migrate, done] = [
          await start('prepare'),
          await start('migrate'),
          await start('done'),
        ];
        await deploy(old, prepare);
        await erase(prepare, first);
        await deploy(prepare, old);
        await deploy(old, prepare);
        await follow('2.', 'prepare');
        await deploy(prepare, migrate);

        await deploy(migrate, prepare);
        await follow('Rolling back', 'prepare');
        await deploy(prepare, old);
        expect(await stored()).not.toContain('gdpr2:');
        await deploy(old, prepare);
        await follow('2.', 'prepare');
        await deploy(prepare, migrate);

        await erase(migrate, second);
        await follow('3.', 'migrate');
        await deploy(migrate, done);
        await deploy(done, migrate);
        await deploy(migrate, done);
        await follow('4.', 'done');
        await traffic.serve(done.members);
        await traffic.stop();

        const erased = [first, second].map(({ id }) => ({ id, email: '', name: '' }));
        expect(await all(done)).toEqual([...erased, ...traffic.people]);
        expect(await stored()).not.toMatch(/@example|Person |Later /);
        expect((await done.dataSource.driver.createSchemaBuilder().log()).upQueries).toEqual([]);
      },
    );
  },
  ['postgres', 'mysql'],
);
