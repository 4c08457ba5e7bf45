import { execFileSync } from 'node:child_process';
import { readFileSync, rmSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { describeApi, REPORT_FILE } from '../../scripts/api-report.mjs';
import { temporaryFolder } from '../support/databases';
import { pack } from './pack';

describe('the public API', () => {
  let api;
  beforeAll(() => void (api = describeApi()));

  it('is as reported (after a change that breaks nobody, run "npm run api")', () => {
    expect(api.report).toBe(readFileSync(REPORT_FILE, 'utf8'));
  });

  it('has a doc comment on every name', () => expect(api.undocumented).toEqual([]));
});

describe('the tarball', () => {
  const folder = temporaryFolder();
  let tarball: ReturnType<typeof pack>;
  beforeAll(() => void (tarball = pack(folder)));
  afterAll(() => rmSync(folder, { recursive: true }));

  it('holds only what users need', () => {
    expect(tarball.files.filter((path) => !/^dist\/.*\.(js|d\.ts)$/.test(path)).sort()).toEqual([
      'LICENSE',
      'README.md',
      'lib/native/binding.gyp',
      'lib/native/gcm.c',
      'package.json',
      'proto/axon.proto',
      'proto/default.proto',
    ]);
  });

  const check = (tool: string, ...args: string[]) =>
    execFileSync(`node_modules/.bin/${tool}`, [tarball.path, ...args], { encoding: 'utf8' });

  it('passes publint', () => expect(check('publint', '--strict', '--level=warning')).toContain('All good'));

  it('passes attw', () => expect(check('attw', '--no-definitely-typed')).toContain('No problems found'));
});

it('names no registry in the lock file', () => {
  expect(readFileSync('package-lock.json', 'utf8')).not.toContain('"resolved"');
});
