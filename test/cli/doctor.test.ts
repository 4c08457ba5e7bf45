import { createPool } from 'mysql2/promise';
import pg from 'pg';
import { DataSource } from 'typeorm';
import { describe, expect, it, onTestFinished } from 'vitest';
import { examineLocation, examinePool } from '../../lib/cli/doctor/keys';
import { SqlCryptoEngine } from '../../lib/engines/sql';
import { createDatabase, describeOnEach } from '../support/databases';
import { createShop } from './shop';

const MASTER_KEY = '0b'.repeat(32);

describe('doctor', () => {
  async function problemsOf({ run }: ReturnType<typeof createShop>, variables: object) {
    const { status, stdout } = await run('doctor --json', variables);
    const problems = JSON.parse(stdout).findings.filter(({ level }) => level === 'problem');
    expect(status).toBe(problems.length > 0 ? 1 : 0);
    return problems.map(({ message }) => message).join('\n');
  }

  it('names each step of a rollout, and then nothing', async () => {
    const shop = createShop(2);
    const at = (ROLLOUT?: string) => ({ MASTER_KEY, ROLLOUT });
    await shop.run('check', at('prepare'));
    expect(await problemsOf(shop, at('prepare'))).toMatch(/2 clear rows.*backfill --indexes-only/s);
    await shop.run('backfill --indexes-only', at('prepare'));
    expect(await problemsOf(shop, at('prepare'))).toContain("deploy rollout: 'migrate'");
    await shop.run('backfill', at('migrate'));
    expect(await problemsOf(shop, at('migrate'))).toContain('remove the option');
    expect(await problemsOf(shop, at())).toBe('');
  });

  it('finds keys beside the data, and a master key that is missing or not yet in use', async () => {
    const shop = createShop(1);
    await shop.run('backfill', { KEYS: 'beside' });
    expect(await problemsOf(shop, { KEYS: 'beside' })).toMatch(
      /^There is no master key.*\nThe keys are beside the data[^\n]*$/,
    );
    expect(await problemsOf(shop, { KEYS: 'beside', MASTER_KEY })).toContain('nestjs-gdpr rewrap');
    expect(await problemsOf(shop, { KEYS: 'memory' })).toContain('is in memory');
  });
});

describeOnEach(
  'doctor',
  (dialect) =>
    it('tells a shared or tiny pool from a fit one, and a shared database from another', async () => {
      const [data, keys] = [await createDatabase(dialect), await createDatabase(dialect)];
      const source = await new DataSource(data.options).initialize();
      const poolOf = (url: string, size: number) =>
        dialect === 'postgres'
          ? new pg.Pool({ connectionString: url, max: size })
          : createPool({ uri: url, connectionLimit: size });
      const pools = [poolOf(keys.url, 4), poolOf(keys.url, 1)];
      const { master, pool } = source.driver as any;
      const engines = [...pools, master ?? pool].map((pool) => new SqlCryptoEngine({ pool }));
      onTestFinished(async () => {
        for (const engine of engines) await engine.close();
        await Promise.all([source.destroy(), ...pools.map((own) => own.end())]);
        await Promise.all([data.drop(), keys.drop()]);
      });
      const findings = [];
      for (const engine of engines) {
        await engine.open();
        findings.push(...(await examinePool(engine, [source])));
      }
      for (const engine of [engines[0], engines[2]])
        findings.push(...(await examineLocation(engine, [source])));
      expect(findings.map(({ message }) => message)).toEqual(
        ['is fit', 'has one connection', "application's pool", 'kept apart', 'beside the data'].map((text) =>
          expect.stringContaining(text),
        ),
      );
    }),
  ['postgres', 'mysql'],
);
