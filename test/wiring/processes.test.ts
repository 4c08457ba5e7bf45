// What depends on how a process loads its modules is tested in processes of its own, against the built package.
import { buildSync } from 'esbuild';
import { execFile } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, describe, expect, it } from 'vitest';
import webpack from 'webpack';
import { temporaryFolder } from '../support/databases';
import { ciphertext, failureOf } from '../support/kit';

const script = (name: string) => resolve('test/wiring/scripts', `${name}.cjs`);
const node = async (...args: string[]) => (await promisify(execFile)(process.execPath, args)).stdout;
const outcomeOf = async (...args: string[]) => JSON.parse(await node(...args));

mkdirSync('build', { recursive: true });
// Inside the checkout, so that a copy finds the same dependencies.
const copies = resolve(mkdtempSync('build/copies-'));
// Outside it, so that a bundle finds nothing that it did not bring.
const bundles = temporaryFolder();
afterAll(() => [copies, bundles].forEach((folder) => rmSync(folder, { recursive: true })));

const REFUSED = { write: 'GDPR-4101', read: 'GDPR-4101', condition: 'GDPR-4101', rows: [], indexes: [] };
const WORKS = {
  stored: ciphertext,
  found: 'clear',
  nested: ciphertext,
  heardAtOnce: 1,
  heard: ['clear', 'a'],
  erased: '****ar',
};

describe('a script that forgot the module', () => {
  it.each([
    ['nestjs-gdpr', 'decorators'],
    ['nestjs-gdpr/core', 'decorators'],
    ['nestjs-gdpr/core', 'typeorm-first'],
    ['nestjs-gdpr/core', 'schema'],
  ])('is refused when it imports %s (%s)', async (entry, style) => {
    expect(await outcomeOf(script('forgetful-seed'), entry, style)).toEqual(REFUSED);
  });

  it.each(['decorators', 'schema'])(
    'is refused on a copy of TypeORM that the library cannot find (%s)',
    async (style) => {
      const typeorm = join(copies, 'other-typeorm');
      cpSync('node_modules/typeorm', typeorm, {
        recursive: true,
        force: false,
        filter: (path) => !/\.(map|ts)$|typeorm\/browser$/.test(path),
      });
      expect(await outcomeOf(script('forgetful-seed'), 'nestjs-gdpr/core', style, typeorm)).toEqual(REFUSED);
    },
  );

  it("gets the application's schema from TypeORM's command line", async () => {
    const sql = await node('node_modules/typeorm/cli.js', 'schema:log', '--dataSource', script('cli-source'));
    expect(sql).toMatch(/"emailIndex" varchar\(32\), CONSTRAINT "\w+" UNIQUE \("emailIndex"\)/);
    expect(sql).not.toContain('INDEX');
  });
});

describe('a second copy of the package', () => {
  writeFileSync(join(copies, 'package.json'), '{}');
  for (const part of ['dist', 'package.json'])
    cpSync(part, join(copies, 'node_modules/nestjs-gdpr', part), { recursive: true });

  it.each(['application', 'shared package'])(
    'decorates for the application, with the %s loaded first',
    async (first) => {
      expect(await outcomeOf(script('second-copy'), copies, first)).toEqual({
        ...WORKS,
        isAnotherCopy: true,
      });
    },
  );

  it('is refused if it records in another layout', async () => {
    const code = `globalThis[Symbol.for('nestjs-gdpr.declarations')] = { layout: 0 }; require('nestjs-gdpr/core')`;
    expect((await failureOf(node('--eval', code))).stderr).toMatch(/GDPR-4104: Two versions/);
  });
});

describe('an application', () => {
  it('is protected and traced under OpenTelemetry', async () => {
    expect(await outcomeOf(script('traced'))).toEqual({
      ...WORKS,
      spans: expect.arrayContaining([expect.stringContaining('pupil')]),
    });
  });

  // A native addon cannot be bundled, and Nest and TypeORM name optional packages that are not installed.
  const sqlite = createRequire(import.meta.url).resolve('better-sqlite3');
  const absent = [
    '@nestjs/microservices',
    '@nestjs/websockets',
    'class-transformer/storage',
    'expo-sqlite',
    'pg-native',
  ];
  const entry = join(copies, 'bundled.cjs');
  const driver = `require(${JSON.stringify(script('entity'))}).database.driver = process.mainModule.require(${JSON.stringify(sqlite)});`;
  writeFileSync(entry, `${driver} require(${JSON.stringify(script('main'))});`);

  it.each([false, true])('is protected when esbuild bundles it (minified: %s)', async (minify) => {
    const outfile = join(bundles, `esbuild-${minify}.cjs`);
    const define = { 'import.meta.url': '"file:///main.cjs"' };
    buildSync({
      entryPoints: [entry],
      outfile,
      bundle: true,
      platform: 'node',
      minify,
      define,
      external: absent,
      logLevel: 'error',
    });
    expect(await outcomeOf(outfile)).toEqual(WORKS);
  });

  it("is protected when webpack bundles it, which takes class-transformer's ES build", async () => {
    const externals = [
      ({ request }, done) =>
        done(null, absent.some((name) => request.startsWith(name)) ? `commonjs ${request}` : undefined),
    ];
    const output = { path: bundles, filename: 'webpack.cjs' };
    const stats = await promisify<any, any>(webpack)({
      entry,
      output,
      externals,
      target: 'node',
      mode: 'none',
    });
    expect(stats.toJson('errors-only').errors).toEqual([]);
    expect(await outcomeOf(join(bundles, output.filename))).toEqual(WORKS);
  });

  it('frees the data sources that it has closed or never opened', async () => {
    // The last one or two may still be on a stack or in a cache of V8.
    expect(await outcomeOf('--expose-gc', script('closed-sources'))).toBeLessThan(3);
  });

  it("loads none of the command's dependencies, and for the core alone no framework", async () => {
    const loadedBy = (...entries: string[]) =>
      node('--print', `${JSON.stringify(entries)}.forEach(require); Object.keys(require.cache).join('\\n')`);
    const all = await loadedBy(
      ...['', '/typeorm', '/cqrs', '/sql', '/vault', '/testing'].map((path) => `nestjs-gdpr${path}`),
    );
    expect(all).toContain('node_modules/lru-cache');
    expect(all).not.toMatch(/node_modules\/(commander|cli-progress|csv-parse|iconv-lite)\/|dist\/cli/);
    expect(await loadedBy('nestjs-gdpr/core')).not.toMatch(/node_modules\/(typeorm|@nestjs|rxjs)\//);
  });
});
