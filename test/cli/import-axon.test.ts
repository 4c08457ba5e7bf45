import { spawnSync } from 'node:child_process';
import { rmSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { TypeOrmCryptoEngine } from '../../lib/typeorm';
import { queryDirectly, temporaryFolder } from '../support/databases';
import { closedAfterwards, kitOn } from '../support/kit';

it('import-axon refuses an empty store, reports what it leaves out, and imports the rest', async () => {
  const cwd = temporaryFolder();
  onTestFinished(() => rmSync(cwd, { recursive: true }));
  const sqlite = (name: string) => ({ type: 'better-sqlite3' as const, database: join(cwd, name) });
  const options = {
    java: { database: sqlite('java.sqlite'), layout: 'axon' as const },
    'gdpr.config': { database: sqlite('keys.sqlite'), masterKey: '01'.repeat(32) },
  };
  const library = `require(${JSON.stringify(resolve('dist/typeorm'))})`;
  for (const [name, given] of Object.entries(options))
    writeFileSync(
      join(cwd, `${name}.cjs`),
      `exports.engine = new (${library}.TypeOrmCryptoEngine)(${JSON.stringify(given)});`,
    );
  const command = [resolve('dist/cli/main.js'), 'import-axon', '--from', 'java.cjs'];
  const run = (...flags: string[]) =>
    spawnSync(process.execPath, [...command, ...flags], { cwd, encoding: 'utf8' });
  const [java, nest] = Object.values(options).map((given) =>
    kitOn(closedAfterwards(new TypeOrmCryptoEngine(given))),
  );
  expect(run()).toMatchObject({ status: 2, stderr: expect.stringContaining('The Axon store holds no keys') });

  const stored = await java.write('canary', 'x');
  await queryDirectly(options.java.database, `INSERT INTO data_protection_keys VALUES ('canary2', 'no key')`);
  expect(run('--dry-run')).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(
      /^Read 2 keys, and would import 1\..*\nLeft out 1 key: the id is empty(?!.*canary)/s,
    ),
  });

  await queryDirectly(options.java.database, `DELETE FROM data_protection_keys WHERE id = 'canary2'`);
  expect(run()).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/imported 1\..*Destroy the old store/s),
  });
  expect(await nest.read('canary', stored)).toBe('x');
});
