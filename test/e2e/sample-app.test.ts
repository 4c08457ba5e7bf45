import { rmSync } from 'node:fs';
import { afterEach, beforeEach, describe, expect, it } from 'vitest';
import { createDatabase, describeOnEach, temporaryFolder } from '../support/databases';
import { ciphertext } from '../support/kit';
import { describeWith } from '../support/needs';
import { startSampleApp } from '../support/sample-app.mjs';
import { createToken } from '../support/softhsm';
import { openVault } from '../support/vault/server';

const ADA = { name: 'Ada Canary', email: 'ada@example.com', phone: '+1 202 555 0199', born: '1990-04-21' };
const ERASED = { name: '[erased]', email: '[erased]', phone: '****99', born: '1990-01-01' };

let DATA_DIR: string;
const cleanUps = [];
async function start(environment = {}) {
  const app = await startSampleApp({ DATA_DIR, ...environment });
  cleanUps.push(app.stop);
  return app;
}
beforeEach(() => void (DATA_DIR = temporaryFolder()));
afterEach(async () => {
  for (const cleanUp of cleanUps.splice(0).reverse()) await cleanUp();
  rmSync(DATA_DIR, { recursive: true });
});

describeOnEach(
  'the sample app',
  (dialect) => {
    it('registers, searches, exports and erases, and keeps that over a restart and a replay', async () => {
      const database = await createDatabase(dialect);
      cleanUps.push(database.drop);
      const { call, stop } = await start({ DATABASE_URL: database.url });
      const { id } = (await call('POST', 'customers', ADA)).json;
      const refused = [
        await call('POST', 'customers', { ...ADA, email: 'ADA@example.com' }),
        await call('POST', 'customers', { ...ADA, born: '1990-02-31' }),
        await call('GET', 'customers/x'),
      ];
      expect(refused.map(({ status }) => status)).toEqual([409, 400, 400]);
      expect((await call('GET', 'customers?email=Ada@Example.com')).json).toMatchObject([ADA]);
      expect((await call('GET', `customers/${id}/export`)).json).toMatchObject([
        { source: 'customers', data: ADA },
        { source: 'events', data: ADA },
      ]);
      expect((await call('GET', `customers/${id}/history`)).json).toMatchObject([ADA]);
      expect((await call('GET', 'partners/statistics')).json.at(-1)).toMatchObject(ERASED);
      const transfer = (await call('GET', `partners/customers/${id}`)).json;
      expect([transfer.email, (await call('POST', 'partners/customers', transfer)).status]).toEqual([
        ciphertext,
        409,
      ]);

      expect((await call('DELETE', `customers/${id}`)).json).toMatchObject({
        receipt: { keys: [{ outcome: 'destroyed' }] },
        ledger: { valid: true },
      });
      await call('PUT', `customers/${id}/plan`, { plan: 'pro' });
      const { events } = (await call('GET', `customers/${id}/stored`)).json;
      await stop();

      const again = await start({ DATABASE_URL: database.url });
      const before = (await again.call('GET', 'customers')).json;
      expect(before).toMatchObject([{ ...ERASED, plan: 'pro' }, { name: 'Mei Halloran' }, {}, {}]);
      expect((await again.call('POST', 'projection/rebuild')).json).toEqual({ events: 5 });
      expect([
        (await again.call('GET', 'customers')).json,
        (await again.call('GET', `customers/${id}/stored`)).json.events,
      ]).toEqual([before, events]);
      expect((await again.call('POST', 'customers', ADA)).status).toBe(201);
    });

    it('sorts and pages, and keeps a restricted customer and an invoice through a rebuild and an erasure', async () => {
      const database = await createDatabase(dialect);
      cleanUps.push(database.drop);
      const { call } = await start({ DATABASE_URL: database.url });
      const names = async (query: string) =>
        (await call('GET', `customers?${query}`)).json.map(({ name }) => name);
      const path = `customers/${(await call('POST', 'customers', ADA)).json.id}`;
      expect(await names('sort=name&pageSize=3&page=2')).toEqual(['Tomás Okonedo']);
      expect(await names('sort=-name&search=AN')).toEqual(['Mei Halloran', 'Ilse Brandvold', 'Ada Canary']);
      expect([await names('search=%25'), await names('search=ADA@example.com')]).toEqual([
        [],
        ['Ada Canary'],
      ]);
      for (const query of ['search=%00', 'page=0', 'sort=email'])
        expect((await call('GET', `customers?${query}`)).status).toBe(400);

      await call('POST', `${path}/invoices`);
      await call('PUT', `${path}/restriction`);
      expect([await names('search=Ada'), (await call('POST', `${path}/invoices`)).status]).toEqual([[], 409]);
      expect((await call('POST', 'customers', ADA)).status).toBe(409);
      expect((await call('POST', 'projection/rebuild')).status).toBe(200);
      await call('DELETE', `${path}/restriction`);
      expect((await call('GET', path)).json).toMatchObject(ADA);

      await call('DELETE', path);
      expect((await call('GET', `${path}/invoices`)).json).toMatchObject([{ billedTo: '[withheld]' }]);
      expect((await call('GET', `${path}/invoices/for-accounting`)).json).toMatchObject([
        { billedTo: ADA.name },
      ]);
      expect((await call('GET', 'log')).json[0]).toMatch(
        /CustomerRegistered.*"name":"\[redacted\]".*"plan":"free"/,
      );
    });
  },
  ['sqlite', 'postgres'],
);

describe('the sample app takes its engine from the environment', () => {
  async function erasesWith(environment) {
    const { call } = await start(environment);
    const [{ id }] = (await call('GET', 'customers')).json;
    await call('DELETE', `customers/${id}`);
    expect((await call('GET', 'customers')).json.map(({ name }) => name)).toEqual([
      '[erased]',
      'Tomás Okonedo',
      'Ilse Brandvold',
    ]);
  }

  it('memory', () => erasesWith({ GDPR_ENGINE: 'memory' }));

  it('vault', async () => {
    const vault = await openVault();
    cleanUps.push(vault.close);
    await erasesWith({
      GDPR_ENGINE: 'vault',
      VAULT_ADDR: vault.address,
      VAULT_TOKEN: vault.token,
      VAULT_MOUNT: await vault.mount('2'),
    });
  });

  describeWith('postgres', 'sql', () =>
    it('with a master key', async () => {
      const database = await createDatabase('postgres');
      cleanUps.push(database.drop);
      await erasesWith({
        GDPR_ENGINE: 'sql',
        KEY_DATABASE_URL: database.url,
        GDPR_MASTER_KEY: '0a'.repeat(32),
      });
    }),
  );

  describeWith('softhsm', 'pkcs11', () =>
    it('on SoftHSM2', async () => {
      const { options, remove } = createToken();
      cleanUps.push(remove);
      const { SOFTHSM2_CONF } = process.env;
      await erasesWith({
        GDPR_ENGINE: 'pkcs11',
        SOFTHSM2_CONF,
        PKCS11_LIBRARY: options.library,
        PKCS11_TOKEN: options.tokenLabel,
        PKCS11_PIN: options.pin,
      });
    }),
  );
});
