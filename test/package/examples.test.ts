// The `ts` blocks of each page are compiled against the built package, and run as one program.
import { execFile } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { beforeAll, expect, it } from 'vitest';
import { ErrorCode } from '../../lib/core';
import { SURROUNDINGS } from './example-surroundings';

const OUTPUT = 'build/examples';
const PAGES = [
  'README.md',
  'CONTRIBUTING.md',
  'SECURITY.md',
  ...readdirSync('docs').map((name) => `docs/${name}`),
].filter((name) => name.endsWith('.md'));

const textOf = (page: string) => readFileSync(page, 'utf8');
const blocksOf = (page: string) => [...textOf(page).matchAll(/^```ts\n(.*?)^```/gms)].map(([, code]) => code);
const fileOf = (page: string) => join(OUTPUT, page.replace(/\W/g, '-'));
const withExamples = PAGES.filter((page) => blocksOf(page).length > 0);

function node(...args: string[]) {
  return promisify(execFile)(process.execPath, args).catch(({ stdout, stderr }) =>
    expect.fail(stdout + stderr),
  );
}

function programOf(page: string) {
  const blocks = blocksOf(page).map((code) => code.replace(/^(.+); \/\/ → (.+)$/gm, 'same($1, $2);'));
  const glue = SURROUNDINGS[page] ?? [];
  return [
    `import 'reflect-metadata'; import { deepStrictEqual } from 'node:assert';`,
    'const same: (actual: unknown, expected: unknown) => void = deepStrictEqual;',
    ...[...blocks, ''].flatMap((code, at) => [glue[at] ?? '', code]),
    `console.log('reached the end');`,
  ].join('\n');
}

beforeAll(async () => {
  rmSync(OUTPUT, { recursive: true, force: true });
  mkdirSync(OUTPUT, { recursive: true });
  for (const page of withExamples) writeFileSync(`${fileOf(page)}.mts`, programOf(page));
  const compilerOptions = { rootDir: '.', outDir: 'out', declaration: false };
  const project = { extends: '../../tsconfig.json', compilerOptions, include: ['*.mts'] };
  writeFileSync(join(OUTPUT, 'tsconfig.json'), JSON.stringify(project));
  await node('node_modules/typescript/bin/tsc', '--project', OUTPUT);
});

it.each(withExamples)('the examples of %s do what they say', async (page) => {
  const { stdout } = await node(fileOf(page).replace(OUTPUT, `${OUTPUT}/out`) + '.mjs');
  expect(stdout).toContain('reached the end');
});

it('every link between the pages leads somewhere', () => {
  const anchorsOf = (page: string) =>
    [...textOf(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const broken = PAGES.flatMap((page) =>
    [...textOf(page).matchAll(/\]\(([^)#]*)#?([^)]*)\)/g)].flatMap(([link, path, anchor]) => {
      const target = path ? join(dirname(page), path) : page;
      return existsSync(target) && (!anchor || anchorsOf(target).includes(anchor)) ? [] : `${page}: ${link}`;
    }),
  );
  expect(broken).toEqual([]);
});

it('every error code is explained', () => {
  const rows = [...textOf('docs/errors.md').matchAll(/^\| (GDPR-\d+) +\| `(\w+)`/gm)];
  expect(Object.fromEntries(rows.map(([, code, name]) => [name, code]))).toEqual(ErrorCode);
});
