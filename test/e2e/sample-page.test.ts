import Database from 'better-sqlite3';
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { type Browser, chromium, type Page } from 'playwright-core';
import { afterAll, beforeAll, beforeEach, expect, it, onTestFinished } from 'vitest';
import { temporaryFolder } from '../support/databases';
import { CIPHERTEXT } from '../support/kit';
import { addressOf, describeWith } from '../support/needs';
import { startSampleApp } from '../support/sample-app.mjs';

const ADA = { name: 'Ada Example', email: 'ada@example.com', phone: '+1 202 555 0199', born: '1990-04-21' };
const OFFLINE = ['gpu', 'quic', 'background-networking', 'component-update', 'sync'].map(
  (name) => `--disable-${name}`,
);

describeWith('chromium', "the sample app's page", () => {
  let browser: Browser, page: Page, app, folder: string;
  beforeAll(async () => {
    browser = await chromium.launch({
      executablePath: addressOf('chromium'),
      args: [...OFFLINE, '--no-first-run'],
    });
  });
  afterAll(() => browser.close());
  beforeEach(async () => {
    folder = temporaryFolder();
    app = await startSampleApp({ DATA_DIR: folder });
    page = await browser.newPage({ viewport: { width: 1120, height: 860 } });
    const crashes = [];
    page.on('pageerror', (error) => crashes.push(error));
    onTestFinished(async () => {
      await page.close();
      await app.stop();
      rmSync(folder, { recursive: true });
      expect(crashes).toEqual([]);
    });
  });

  const soon = (read: () => unknown) => expect.poll(read, { timeout: 30_000 });
  const open = () => page.goto(app.url).then(() => card().waitFor());
  const card = (at = 0) => page.locator('.customer').nth(at);
  const button = (name: string, within: any = page) => within.getByRole('button', { name, exact: true });
  const names = () => page.locator('.clear dd:first-of-type').allTextContents();
  const textOf = (selector: string) => page.locator(selector).textContent();
  const focused = () => page.evaluate('document.activeElement.textContent');
  const isInView = async (selector: string) => {
    const [{ x, y, width, height }, view] = [await page.locator(selector).boundingBox(), page.viewportSize()];
    return x >= 0 && y >= 0 && x + width <= view.width && y + height <= view.height;
  };
  const failList = () =>
    page.route('**/customers?*', (route) => route.fulfill({ status: 502, body: 'Bad gateway' }));
  const addCustomers = async (count: number) => {
    for (let at = 0; at < count; at++)
      await app.call('POST', 'customers', { name: `Name ${at}`, email: `${at}@example.com` });
  };

  async function press(name: string, status: string, within: any = page) {
    await button(name, within).click();
    await soon(() => textOf('#status')).toContain(status);
  }

  async function submit(fields: object) {
    for (const [name, value] of Object.entries(fields))
      await page.locator(`#register [name=${name}]`).fill(value);
    await button('Register').click();
  }

  async function search(text: string) {
    await page.getByRole('searchbox').fill(text);
    await page.keyboard.press('Enter');
    await soon(() => textOf('#count')).toContain(text);
  }

  async function erase(at = 0) {
    await button('Erase', card(at)).click();
    await button('Erase for good').click();
    await page.locator('#receipt').waitFor();
  }

  it('registers, shows ciphertext, erases, and keeps what was typed as text', async () => {
    await open();
    const name = '<img src=x onerror=alert(1)> & "Ada"';
    await submit({ ...ADA, name });
    await soon(async () => (await names())[0]).toBe(name);
    const stored = async () => (await card().locator('.stored dd').allTextContents()).slice(0, 4);
    const before = await stored();
    for (const text of before) expect(text).toMatch(CIPHERTEXT);
    const [download] = await Promise.all([
      page.waitForEvent('download'),
      card().getByText('Download my data').click(),
    ]);
    expect(JSON.parse(readFileSync(await download.path(), 'utf8'))[0].data.name).toBe(name);
    expect(await textOf('#log pre')).toMatch(/^(?!.*Ada).*\[redacted\]/s);

    await button('Erase', card()).click();
    expect([await textOf('#confirm h2'), await page.locator('img').count()]).toEqual([
      `Erase ${name} (no. 4)?`,
      0,
    ]);
    await button('Cancel').click();
    expect((await app.call('GET', 'ledger')).json.records).toBe(0);
    await erase();
    await button('Close').click();
    expect(await stored()).toEqual(before);
    await press('Rebuild from events', 'from 4 events');
    expect(await card().locator('.clear dd').allTextContents()).toEqual([
      ...['[erased]', '[erased]', '****99 (only the last two digits stay readable)'],
      ...['1990 (only the year stays readable)', 'free'],
    ]);
  });

  it('takes a double click for one click, wherever the second lands', async () => {
    await page.setViewportSize({ width: 768, height: 900 });
    await open();
    await button('Erase', card()).dblclick();
    const { x, y } = await button('Erase for good').boundingBox();
    await page.mouse.move(x + 5, y + 5);
    await page.mouse.down({ clickCount: 2 });
    await page.mouse.up({ clickCount: 2 });
    expect(await page.locator('#confirm').isVisible()).toBe(true);
    await button('Erase for good').dblclick();
    await page.locator('#receipt').waitFor();
    expect(await names()).toEqual(['[erased]', 'Tomás Okonedo', 'Ilse Brandvold']);
  });

  it('shows errors and receipts in view, far down a list on a phone', async () => {
    await addCustomers(7);
    await page.setViewportSize({ width: 360, height: 640 });
    await open();
    await press('Place hold', 'until the hold is released', card(9));
    await button('Erase', card(9)).click();
    await button('Erase for good').click();
    await soon(() => textOf('#status.error')).toContain('cannot be erased');
    expect(await isInView('#status')).toBe(true);
    await press('Release hold', 'released', card(9));
    await erase(9);
    expect([await isInView('#receipt'), await page.evaluate('document.documentElement.scrollWidth')]).toEqual(
      [true, 360],
    );
    expect((await page.locator('#receipt dd').first().boundingBox()).width).toBeGreaterThan(270);
  });

  it('keeps an international address as typed, and shows a new customer in spite of a search', async () => {
    await open();
    await search('Mei');
    await submit({ name: 'Jana', email: 'jana@bücher.example', phone: '202.555.0143' });
    await soon(names).toHaveLength(4);
    expect(await page.getByRole('searchbox').inputValue()).toBe('');
    await search('jana@bücher.example');
    expect((await page.locator('.clear dd').allTextContents()).slice(0, 3)).toEqual([
      'Jana',
      'jana@bücher.example',
      '202.555.0143',
    ]);
  });

  it('says at each field what is wrong with it', async () => {
    await open();
    await page.evaluate(`document.querySelector('#name').value = 'Ada \\ud800'`);
    await submit({ email: 'ada@', phone: '-----', born: '2999-01-01' });
    await soon(() => page.locator('.problem').allTextContents()).toEqual([
      'This has a character that cannot be stored. Type it again.',
      'Enter an address such as name@example.com.',
      'Enter a number such as +1 202 555 0143.',
      'Enter a date between 1900 and today.',
    ]);
    await submit({ ...ADA, email: 'MEI@example.net' });
    await soon(() => page.locator('.problem').allTextContents()).toEqual([
      '',
      expect.stringContaining('already registered'),
      '',
      '',
    ]);
    expect(await page.evaluate('document.activeElement.name')).toBe('email');
  });

  it('tells a list that failed from an empty one, and from a failed registration', async () => {
    await failList();
    await page.goto(app.url);
    await soon(() => textOf('#list-problem')).toContain('could not be loaded');
    expect(await textOf('#count')).toBe('');
    await submit(ADA);
    await soon(() => textOf('#status')).toContain('Registered');
    expect([
      await page.locator('#status.error').count(),
      await page.locator('#list-problem').isVisible(),
    ]).toEqual([0, true]);
    await page.unrouteAll();
    await button('Try again').click();
    await soon(names).toHaveLength(4);
    await search('nobody');
    expect(await textOf('#count')).toBe('No customer found for “nobody”');
  });

  it('keeps a receipt for each person, and warns of an altered ledger', async () => {
    await open();
    for (const at of [0, 1]) {
      await erase(at);
      await button('Close').click();
    }
    await open();
    const reopen = async (at: number) => {
      await button('Show receipt', card(at)).click();
      await page.locator('#receipt').waitFor();
      const shown = [await textOf('#receipt h2'), await page.locator('#receipt .error').count()];
      await page.keyboard.press('Escape');
      return shown;
    };
    expect([await reopen(0), await reopen(1)]).toEqual([
      ['Erasure receipt for customer no. 3', 0],
      ['Erasure receipt for customer no. 2', 0],
    ]);
    const keys = new Database(join(folder, 'keys.sqlite'));
    keys.exec(`UPDATE gdpr_ledger SET body = replace(body, 'Requested', 'Refused') WHERE seq = 1`);
    keys.close();
    expect((await reopen(0))[1]).toBe(1);
    await press('Verify the ledger', 'Warning');
    expect(await page.locator('#status.error').count()).toBe(1);
  });

  it('counts, pages and sorts', async () => {
    await addCustomers(9);
    await open();
    expect(await textOf('#count')).toBe('1 to 10 of 12 customers');
    await button('Next').click();
    await soon(names).toEqual(['Tomás Okonedo', 'Ilse Brandvold']);
    expect(await focused()).toBe('11 to 12 of 12 customers');
    await page.getByLabel('Order').selectOption('name');
    await soon(async () => (await names()).slice(0, 3)).toEqual(['Ilse Brandvold', 'Mei Halloran', 'Name 0']);
  });

  it('keeps the focus in place for a user of the keyboard', async () => {
    await open();
    for (const [name, next] of [
      ['Close account', 'Reopen account'],
      ['Reopen account', 'Close account'],
      ['Restrict', 'Lift restriction'],
    ]) {
      await button(name, card(1)).press('Enter');
      await soon(focused).toBe(next);
    }
    await button('Erase', card(1)).press('Enter');
    for (const key of ['Tab', 'Enter']) await page.keyboard.press(key);
    await page.locator('#receipt').waitFor();
    await page.keyboard.press('Enter');
    await soon(focused).toBe('Show receipt');
  });

  it('keeps an invoice past an erasure, and shows a closed account', async () => {
    await page.setViewportSize({ width: 1120, height: 1060 });
    await open();
    await press('Issue invoice', 'ten years', card());
    await press('Close account', 'closed', card(1));
    expect(await card(1).locator('.badges').textContent()).toMatch(/^erasure on \d/);
    await erase();
    expect(await textOf('#receipt dl')).toContain('Invoices are kept until');
    await button('Close').click();
    expect(await card().locator('.invoices').textContent()).toContain('to [withheld]');
    if (process.env.GDPR_TEST_SCREENSHOT) await page.screenshot({ path: process.env.GDPR_TEST_SCREENSHOT });
    await press('Read invoices as accounting', 'logged', card());
    expect(await card().locator('.invoices').textContent()).toContain('to Mei Halloran');
  });
});
