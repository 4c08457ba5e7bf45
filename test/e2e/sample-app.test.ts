import { readFileSync, rmSync } from 'node:fs';
import { chromium } from 'playwright-core';
import { afterEach, beforeEach, describe, expect, it } from 'vitest';
import { createDatabase, describeOnEach, temporaryFolder } from '../support/databases';
import { CIPHERTEXT, ciphertext } from '../support/kit';
import { addressOf, describeWith } from '../support/needs';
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

describeWith('chromium', "the sample app's page", () => {
  it('registers, shows ciphertext, erases, and keeps what was typed as text', async () => {
    const { url } = await start();
    const args = [
      '--disable-gpu',
      '--disable-quic',
      '--no-first-run',
      '--disable-background-networking',
      '--disable-component-update',
      '--disable-sync',
    ];
    const browser = await chromium.launch({ executablePath: addressOf('chromium'), args });
    cleanUps.push(() => browser.close());
    const page = await browser.newPage({ viewport: { width: 1120, height: 860 } });
    const problems = [];
    page
      .on('pageerror', (error) => problems.push(error))
      .on('console', (message) => problems.push(message.text()));
    await page.goto(url);
    const press = async (name: string, status: string, within: any = page) => {
      await within.getByRole('button', { name, exact: true }).click();
      await page.getByRole('status').filter({ hasText: status }).waitFor();
    };
    const card = page.locator('.customer').first();
    const texts = (side: string) => card.locator(`${side} dd`).allTextContents();

    const name = '<img src=x onerror=alert(1)> & "Ada"';
    for (const [field, value] of Object.entries({ ...ADA, name }))
      await page.locator(`#register [name=${field}]`).fill(value);
    await press('Register', 'Registered');
    expect([(await texts('.clear'))[0], await page.locator('img').count()]).toEqual([name, 0]);
    const stored = (await texts('.stored')).slice(0, 4);
    for (const text of stored) expect(text).toMatch(CIPHERTEXT);
    const [download] = await Promise.all([
      page.waitForEvent('download'),
      card.getByText('Download my data').click(),
    ]);
    expect(JSON.parse(readFileSync(await download.path(), 'utf8'))[0].data.name).toBe(name);

    await press('Erase', 'destroyed', card);
    expect([await texts('.clear'), (await texts('.stored')).slice(0, 4)]).toEqual([
      [...Object.values(ERASED), 'free'],
      stored,
    ]);
    expect(await page.locator('#receipt').textContent()).toContain('verified, 1 record');
    if (process.env.GDPR_TEST_SCREENSHOT)
      await page.screenshot({
        path: process.env.GDPR_TEST_SCREENSHOT,
        fullPage: true,
        clip: { x: 0, y: 0, width: 1120, height: 1000 },
      });
    await press('Rebuild from events', 'from 4 events');
    expect((await texts('.clear'))[0]).toBe('[erased]');

    await page.setViewportSize({ width: 360, height: 740 });
    await page.getByLabel('Search by e-mail').fill('MEI@example.net');
    await page.keyboard.press('Enter');
    await expect
      .poll(() => page.locator('.clear dd:first-of-type').allTextContents(), { timeout: 10_000 })
      .toEqual(['Mei Halloran']);
    expect([await page.evaluate('document.documentElement.scrollWidth'), problems]).toEqual([360, []]);
  });
});
