import { execFile } from 'node:child_process';
import { cpSync, existsSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, beforeAll, expect, it, onTestFinished, vi } from 'vitest';
import { createDatabase, temporaryFolder } from '../support/databases';
import { failureOf } from '../support/kit';
import { describeWith } from '../support/needs';
import { pack } from './pack';

vi.setConfig({ testTimeout: 900_000 });

const OUTCOME = { before: ['First Person', 'Second Person'], after: ['Second Person', '[erased]'] };
const TOOLS = ['typescript@~6.0', '@types/node@20'];
const nest = (major: number) => [
  ...['common', 'core', 'cqrs', 'typeorm'].map((name) => `@nestjs/${name}@${major}`),
  ...['reflect-metadata', 'rxjs', 'pg'],
];

// What npm hands down from this project would make the applications unlike a user's.
const env = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) => !/^npm_(package|lifecycle|config_(local|legacy|omit))/.test(name),
  ),
);

async function run(cwd: string, [command, ...args]: string[], extra = {}) {
  return (await promisify(execFile)(command, args, { cwd, env: { ...env, ...extra } })).stdout;
}

describeWith(['installs', 'postgres', 'addon'], 'an application outside the checkout', () => {
  const root = temporaryFolder();
  let tarball: string;
  beforeAll(() => void (tarball = pack(root).path));
  afterAll(() => rmSync(root, { recursive: true, force: true }));

  async function install(
    source: 'nest' | 'core',
    type: 'module' | 'commonjs',
    packages: string[],
    extra = {},
  ) {
    const app = join(root, `app-${readdirSync(root).length}`);
    cpSync('test/package/apps', app, { recursive: true });
    renameSync(join(app, `${source}.ts`), join(app, 'main-job.ts'));
    const compilerOptions = {
      ...{ module: 'node20', target: 'es2023', types: ['node'], strict: true, outDir: 'dist' },
      ...{ experimentalDecorators: true, emitDecoratorMetadata: true, skipLibCheck: source === 'nest' },
    };
    writeFileSync(join(app, 'tsconfig.json'), JSON.stringify({ compilerOptions, files: ['main-job.ts'] }));
    writeFileSync(join(app, 'package.json'), JSON.stringify({ private: true, type }));
    await run(
      app,
      ['npm', 'install', '--no-audit', '--no-fund', '--prefer-offline', ...TOOLS, ...packages],
      extra,
    );
    await run(app, ['node_modules/.bin/tsc']).catch(({ stdout }) => expect.fail(stdout));
    return app;
  }

  async function outcomeOf(app: string, command = ['node', 'run.mjs']) {
    const database = await createDatabase('postgres');
    onTestFinished(database.drop);
    await run(app, command, { DATABASE_URL: database.url });
    return JSON.parse(readFileSync(join(app, 'outcome.json'), 'utf8'));
  }

  /** A repository of the working tree, so that what is not yet committed is tested too. */
  async function gitUrl() {
    const repository = join(root, 'repository');
    const files = await run('.', ['git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard']);
    for (const file of files.split('\0').filter(existsSync)) cpSync(file, join(repository, file));
    const identity = ['-c', 'user.name=test', '-c', 'user.email=test@example.com'];
    for (const step of [['init'], ['add', '.'], [...identity, 'commit', '--message=Test']])
      await run(repository, ['git', ...step]);
    return `git+file://${repository}`;
  }

  it('runs Nest 12 as ES modules with TypeORM 1, and has one identity for each export', async () => {
    const app = await install('nest', 'module', [...nest(12), 'typeorm@1', tarball]);
    expect(await outcomeOf(app)).toEqual({ ...OUTCOME, found: 1, cipher: 'native' });
    expect(JSON.parse(await run(app, ['node', 'identities.mjs']))).toEqual({
      hasDecorators: true,
      differing: [],
    });
  });

  it('runs Nest 11 as CommonJS with TypeORM 0.3, under Jest', async () => {
    const app = await install('nest', 'commonjs', [...nest(11), 'typeorm@0.3', 'jest@30', tarball]);
    const outcome = await outcomeOf(app, ['node_modules/.bin/jest', '--testTimeout=120000']);
    expect(outcome).toEqual({ ...OUTCOME, found: 1, cipher: 'native' });
  });

  it('installs from a git URL', async () => {
    const app = await install('nest', 'module', [...nest(12), 'typeorm@1', await gitUrl()]);
    expect(await outcomeOf(app)).toEqual({ ...OUTCOME, found: 1, cipher: 'native' });
  });

  it('runs the core alone with install scripts off, names missing peers, and builds the addon later', async () => {
    const app = await install('core', 'commonjs', ['--ignore-scripts', tarball]);
    expect(await outcomeOf(app)).toEqual({ ...OUTCOME, cipher: 'node:crypto' });

    const hsm = `new (require('nestjs-gdpr/pkcs11').Pkcs11CryptoEngine)({ library: 'x', tokenLabel: 'x', pin: 'x' })`;
    for (const [code, peer] of [
      [`require('nestjs-gdpr')`, '@nestjs/common'],
      [`require('nestjs-gdpr/cqrs')`, '@nestjs/common'],
      [`require('nestjs-gdpr/typeorm')`, 'typeorm'],
      [hsm, 'pkcs11js'],
    ]) {
      expect((await failureOf(run(app, ['node', '--eval', code]))).stderr).toContain(`npm install ${peer}`);
    }
    await run(app, ['node', '--eval', `require('nestjs-gdpr/sql'); require('nestjs-gdpr/vault')`]);

    await run(app, ['npx', '--no-install', 'nestjs-gdpr', 'build-native']);
    expect(await outcomeOf(app)).toEqual({ ...OUTCOME, cipher: 'native' });
  });

  it('installs with no compiler', async () => {
    const app = await install('core', 'module', [tarball], { CC: 'false', CXX: 'false' });
    expect(await outcomeOf(app)).toEqual({ ...OUTCOME, cipher: 'node:crypto' });
  });
});
